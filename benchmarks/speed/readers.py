"""Time and memory of reading a set, by format and size.

    python -m benchmarks.speed.readers                   # 2,000 and 20,000 conformers a format
    python -m benchmarks.speed.readers --stream 1000000  # a database streamed as `accuracy` does

The conformers are copies of the molecules in trajectories/drugs.smi. Each figure comes from a fresh
process, and leaves out its imports.
"""

from __future__ import annotations

import argparse
import contextlib
import io
import itertools
import resource
import sqlite3
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from rdkit import Chem

from optbench.chem.molecule import to_atoms, to_mol
from optbench.conformer import Conformer
from optbench.datasets.file_record import ReadingState
from optbench.datasets.load import load_set, read_inputs
from optbench.datasets.sources import find_source
from optbench.datasets.stream import Stream
from optbench.levels import DEFAULT_LEVEL, find_level

DRUGS = Path(__file__).resolve().parents[2] / "trajectories" / "drugs.smi"
FORMATS = {
    "db": "ASE database with SMILES and forces",
    "sdf": "SDF",
    "mol2": "MOL2",
    "pdb": "PDB with CONECT",
    "extxyz": "extended XYZ with SMILES",
    "xyz": "XYZ, bonds perceived",
    "csv": "CSV of SMILES, not embedded",
}


def write_database(path: Path, samples: list[Conformer], size: int) -> None:
    """Write the samples with ASE, and copy their rows in SQL, which is far quicker."""
    from ase.db import connect

    with connect(path, use_lock_file=False) as database:
        for index, sample in enumerate(samples):
            data = {"energy": [-5.0], "forces": np.ones_like(sample.start.positions)}
            keys = {"moses_id": index, "conformation_id": 0, "smiles": sample.smiles}
            database.write(to_atoms(sample.start), keys, data=data)
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.executemany(
            "INSERT INTO systems (numbers, positions, pbc, data, key_value_pairs) SELECT numbers, "
            "positions, pbc, data, json_set(key_value_pairs, '$.conformation_id', ?) FROM systems "
            "WHERE id = ?",
            ((i, 1 + i % len(samples)) for i in range(len(samples), size)),
        )


def mol2_block(mol: Chem.Mol) -> str:
    """Return a MOL2 record, which RDKit cannot write."""
    lines = [f"@<TRIPOS>MOLECULE\nNAME\n{mol.GetNumAtoms()} {mol.GetNumBonds()}\nSMALL\nNO_CHARGES"]
    lines.append("@<TRIPOS>ATOM")
    for atom, (x, y, z) in zip(mol.GetAtoms(), mol.GetConformer().GetPositions(), strict=True):
        symbol = atom.GetSymbol()
        kind = symbol + (".ar" if atom.GetIsAromatic() else ".3" if symbol in "CNOS" else "")
        lines.append(f"{atom.GetIdx() + 1} {symbol} {x:.4f} {y:.4f} {z:.4f} {kind} 1 LIG 0.0")
    lines.append("@<TRIPOS>BOND")
    for place, bond in enumerate(mol.GetBonds(), 1):
        order = "ar" if bond.GetIsAromatic() else int(bond.GetBondTypeAsDouble())
        lines.append(f"{place} {bond.GetBeginAtomIdx() + 1} {bond.GetEndAtomIdx() + 1} {order}")
    return "\n".join(lines) + "\n"


def template(kind: str, sample: Conformer) -> str:
    """Return one record, with NAME for its name."""
    if kind == "csv":
        return f"NAME,{sample.smiles}\n"
    mol = to_mol(sample.start)
    assert mol is not None
    mol.SetProp("_Name", "NAME")
    if kind == "sdf":
        return f"{Chem.MolToMolBlock(mol)}$$$$\n"
    if kind == "mol2":
        return mol2_block(mol)
    if kind == "pdb":
        return str(Chem.MolToPDBBlock(mol))
    if kind == "xyz":
        return str(Chem.MolToXYZBlock(mol))
    atoms, text = to_atoms(sample.start), io.StringIO()
    atoms.info = {"name": "NAME", "smiles": sample.smiles}
    atoms.write(text, format="extxyz")
    return text.getvalue()


def write(path: Path, samples: list[Conformer], size: int) -> None:
    kind = path.suffix[1:]
    if kind == "db":
        return write_database(path, samples, size)
    records = itertools.cycle([template(kind, sample) for sample in samples])
    with path.open("w") as file:
        if kind == "csv":
            file.write("name,smiles\n")
        file.writelines(next(records).replace("NAME", f"m{i}") for i in range(size))


def peak_megabytes() -> float:
    """Return this process's peak. On Linux `ru_maxrss` would start at its parent's."""
    status = Path("/proc/self/status")
    if status.exists():
        return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def measure(path: str, streamed: bool) -> None:
    """Print the count, the CPU seconds and the peak memory of reading one file."""
    if path.endswith((".xyz", ".mol2", ".pdb")):
        import scipy.optimize  # noqa: F401
    start = time.process_time()
    if streamed:
        source, level = find_source(path, ReadingState()), find_level(DEFAULT_LEVEL)
        count = sum(1 for _ in Stream(source, ReadingState(), level, False, distinct=False).read())
    else:
        count = len([*read_inputs(path)] if path.endswith(".csv") else load_set(path).conformers)
    print(count, time.process_time() - start, peak_megabytes())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 20000])
    parser.add_argument("--stream", type=int, metavar="ROWS")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.measure:
        return measure(arguments.measure, bool(arguments.stream))
    samples = list(load_set(str(DRUGS)).conformers)
    formats = {"db": "ASE database, streamed"} if arguments.stream else FORMATS
    sizes = [arguments.sizes[0], arguments.stream] if arguments.stream else arguments.sizes
    atoms = np.mean([len(sample.start) for sample in samples])
    print(f"{len(samples)} molecules of {atoms:.0f} atoms on average.\n")
    print("| format | conformers | CPU s | ms each | peak MB |\n|---|--:|--:|--:|--:|")
    for (kind, label), size in itertools.product(formats.items(), sizes):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / f"set.{kind}"
            write(path, samples, size)
            command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--measure", str(path)]
            count, seconds, peak = map(float, subprocess.check_output(command).split())
        assert count == size
        row = f"{label} | {size:,} | {seconds:.1f} | {1e3 * seconds / size:.2f} | {peak:.0f}"
        print(f"| {row} |", flush=True)


if __name__ == "__main__":
    main()
