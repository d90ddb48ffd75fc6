"""How often bond orders perceived from bare XYZ are the ones that were meant.

    python -m benchmarks.validation.bond_orders SUITE [MORE.sdf ...] [--peers]

SUITE is RDKit's Code/ForceField/MMFF/test_data, and further files are 3D with hydrogens and bonds.
`--peers` adds other libraries, where they are installed.

A structure is right if MMFF94 gives it the reference energy: the suite's own, or in the other sets
that of the stated structure. The OpenFF minima are read if the reference data is there.

The ions in docs/methods/bond-orders.md are a random sample of RDKit's Data/NCI/first_5K.smi,
embedded by ETKDG and passed as an SDF file. They have charges outside nitro groups, were given a
proton on an aromatic nitrogen, or lost one from an azole, a phenol or a sulfonamide. The suite
spells sulfoxides with S²⁺, so their total charge is too high; with the true charge all are right.
"""

from __future__ import annotations

import argparse
import importlib.util
import json
import re
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdDetermineBonds, rdForceFieldHelpers

from optbench.chem import lewis
from optbench.chem.bond_orders import from_smiles
from optbench.chem.molecule import placed, skeleton, to_mol
from optbench.chem.shape import Shape
from optbench.datasets.load import load_set
from optbench.errors import InputError
from tests.reference import DATA

OPENFF = DATA / "openff/tiny-opt-dataset.json"
TOLERANCE = 0.01  # kcal/mol
DICATION = Chem.MolFromSmarts("[#16+2;X3;!$(*~[-])]")


@dataclass
class Case:
    """A molecule as its author wrote it, and its MMFF94 energy."""

    name: str
    mol: Chem.Mol
    energy: float
    charge: int

    @property
    def shape(self) -> Shape:
        numbers = np.array([atom.GetAtomicNum() for atom in self.mol.GetAtoms()])
        return Shape(numbers, self.mol.GetConformer().GetPositions())

    @property
    def xyz(self) -> str:
        count, _, rows = Chem.MolToXYZBlock(self.mol).split("\n", 2)
        return f"{count}\ncharge={self.charge}\n{rows}"


def mmff(mol: Chem.Mol) -> float:
    """Return the energy in kcal/mol, or NaN if MMFF has no parameters."""
    mol = Chem.Mol(mol)
    properties = rdForceFieldHelpers.MMFFGetMoleculeProperties(mol)
    if properties is None:
        return np.nan
    return rdForceFieldHelpers.MMFFGetMoleculeForceField(
        mol, properties, ignoreInterfragInteractions=False
    ).CalcEnergy()


def suite(folder: Path) -> Iterator[Case]:
    with tarfile.open(folder / "MMFF_reference_logs.tgz") as archive:
        log = archive.extractfile("MMFF94_reference.log")
        assert log is not None
        energies = dict(re.findall(r"(\S+)\s+Total ENERGY \(Kcal\)\s+(\S+)", log.read().decode()))
    for mol in Chem.SDMolSupplier(str(folder / "MMFF94_dative.sdf"), removeHs=False):
        name = mol.GetProp("_Name")
        yield Case(name, mol, float(energies[name]), Chem.GetFormalCharge(mol))


def recharged(cases: list[Case]) -> Iterator[Case]:
    """Yield the neutral sulfur compounds that the suite spells as S²⁺, with their true charge."""
    for case in cases:
        if spelled := len(case.mol.GetSubstructMatches(DICATION)):
            yield Case(case.name, case.mol, case.energy, case.charge - 2 * spelled)


def stated(mols: list[Chem.Mol]) -> Iterator[Case]:
    """Yield the molecules that MMFF has parameters for."""
    for number, mol in enumerate(mols, 1):
        if mol is not None and np.isfinite(energy := mmff(mol)):
            yield Case(f"#{number}", mol, energy, Chem.GetFormalCharge(mol))


def openff() -> list[Chem.Mol]:
    return [
        placed(Chem.Mol(from_smiles(row["mapped_smiles"]).mol), np.array(row["coordinates"]))
        for row in json.loads(OPENFF.read_text())["qm_molecules"]
    ]


def by_optbench(case: Case) -> Chem.Mol | None:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "molecule.xyz"
        path.write_text(case.xyz)
        try:
            return to_mol(load_set(str(path)).conformers[0].start)
        except InputError:
            return None


def by_rdkit(case: Case) -> Chem.Mol:
    mol = Chem.MolFromXYZBlock(case.xyz)
    rdDetermineBonds.DetermineBonds(mol, charge=case.charge, maxIterations=100_000)
    return mol


def by_openbabel(case: Case) -> Chem.Mol | None:
    from openbabel import openbabel, pybel

    openbabel.obErrorLog.StopLogging()
    block = pybel.readstring("xyz", case.xyz).write("mol")  # it takes no total charge
    return Chem.MolFromMolBlock(block, removeHs=False)


def by_xyzgraph(case: Case) -> Chem.Mol:
    from xyzgraph import build_graph

    shape = case.shape
    symbols = [atom.GetSymbol() for atom in case.mol.GetAtoms()]
    atoms = list(zip(symbols, map(tuple, shape.positions.tolist()), strict=True))
    graph = build_graph(atoms, charge=case.charge, kekule=True)
    mol = skeleton(shape.numbers.tolist(), graph.edges)
    for i, j, order in graph.edges(data="bond_order"):
        mol.GetBondBetweenAtoms(i, j).SetBondType(Chem.BondType.values[round(order)])
    for atom, charge in graph.nodes(data="formal_charge"):
        mol.GetAtomWithIdx(atom).SetFormalCharge(int(charge))
    return placed(mol.GetMol(), shape.positions)


PEERS = {"rdkit": by_rdkit, "openbabel": by_openbabel, "xyzgraph": by_xyzgraph}


def smiles(mol: Chem.Mol) -> str:
    return str(Chem.MolToSmiles(Chem.RemoveHs(mol, sanitize=False), isomericSmiles=False))


def measure(label: str, cases: list[Case], method: Callable[[Case], Chem.Mol | None]) -> None:
    """Print one method's counts, and for optbench each molecule that it misses."""
    ours = method is by_optbench
    right = refused = doubted = 0
    seconds = 0.0
    for case in cases:
        start = time.process_time()
        try:
            mol = method(case)
            if mol is not None:
                Chem.SanitizeMol(mol)
        except Exception:  # each library refuses in its own way
            if ours:
                raise
            mol = None
        seconds += time.process_time() - start
        error = np.nan if mol is None else mmff(mol) - case.energy
        in_doubt = ours and mol is not None and lewis.ambiguity(case.shape, case.charge) is not None
        right += abs(error) < TOLERANCE
        refused += np.isnan(error)
        doubted += in_doubt
        if ours and not abs(error) < TOLERANCE:
            found = "refused" if mol is None else f"{smiles(mol)}, {error:+.1f} kcal/mol"
            print(
                f"    {case.name} {smiles(case.mol)}: {found}"
                + (", with a doubt" if in_doubt else "")
            )
    print(
        f"  {label}: {right} right, {len(cases) - right - refused} wrong, {refused} refused or "
        f"without parameters; {1e3 * seconds / len(cases):.1f} ms each"
        + f"; {doubted} doubted"
        * ours,
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("suite", type=Path, help="the folder that holds MMFF94_dative.sdf")
    parser.add_argument("files", type=Path, nargs="*", help="more SDF files")
    parser.add_argument("--peers", action="store_true", help="measure other libraries too")
    arguments = parser.parse_args()
    rdBase.DisableLog("rdApp.*")
    sets = {"MMFF94 suite": list(suite(arguments.suite))}
    sets["its S2+ molecules, with their true charge"] = list(recharged(sets["MMFF94 suite"]))
    if OPENFF.exists():
        sets["OpenFF minima"] = list(stated(openff()))
    for path in arguments.files:
        sets[path.name] = list(stated(list(Chem.SDMolSupplier(str(path), removeHs=False))))
    for name, cases in sets.items():
        print(f"{name}, {len(cases)} molecules")
        measure("optbench", cases, by_optbench)
        for peer, method in PEERS.items():
            if arguments.peers and importlib.util.find_spec(peer):
                measure(peer, cases, method)


if __name__ == "__main__":
    main()
