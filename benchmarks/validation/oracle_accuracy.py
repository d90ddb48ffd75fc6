"""Measure the fast SCF's error against published energies and against Psi4, and its peak memory.

    python -m benchmarks.validation.oracle_accuracy [--data DIR] [--results FILE]

It uses one core. Each case is saved as it ends, so the same command resumes. With `--again` it
repeats the fast SCF's energies, and keeps the saved geometries and Psi4's energies.
"""

from __future__ import annotations

import argparse
import json
import resource
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from rdkit import Chem
from rdkit.Chem import AllChem

import optbench
from benchmarks.oracle_rows import energy, published
from optbench.chem.molecule import to_atoms
from optbench.conformer import Geometry
from optbench.engines.base import GIB, Hardware
from optbench.engines.registry import create, oracle_spec
from optbench.levels import DEFAULT_LEVEL
from optbench.units import KCAL_PER_MOL
from tests.reference import DATA

LIMIT_KCAL = 0.1
# The three largest (23, 41, 49), all four with chlorine, and most with fluorine or sulfur.
ROWS = (4, 2, 27, 42, 8, 1, 25, 16, 23, 41, 49, 12, 14, 18, 29, 31, 36, 38, 40, 48)
BROMINE = ("CBr", "BrCCBr", "BrC(Br)Br", "FC(F)(F)C(Cl)Br", "Brc1cccs1", "NC(=O)CBr")
SHAKEN = ("C1CC1C(N)=O", "CS(N)(=O)=O", "OCC(F)Cl", "c1cnc[nH]1")  # every atom, by 0.12 Å a side
RELAXED = ("CC(=O)NCl", "CSC#N", "OC(=O)CBr")  # by a network trained on larger molecules
LARGE = "CC(C)c1ccc(cc1)S(=O)(=O)N1CCC(CC1)C(=O)NCCN1CCOCC1"  # 62 atoms, 29 of them heavy
GROUPS = {
    "row": "∇²DFT rows, against the published energy",
    "new-grid": "∇²DFT rows on the grid of Psi4 1.4, against the published energy",
    "bromine": "bromine compounds, against Psi4",
    "shaken": "randomly strained geometries, against Psi4",
    "relaxed": "SchNet's terminal geometries, against Psi4",
}


def embedded(smiles: str) -> Geometry:
    """Return a seeded ETKDG geometry."""
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=7)
    numbers = np.array([atom.GetAtomicNum() for atom in mol.GetAtoms()])
    return Geometry(numbers, mol.GetConformer().GetPositions())


def small_geometry(group: str, smiles: str, data: Path) -> Geometry:
    """Return the geometry of a case that Psi4 is the reference for."""
    from ase.optimize import LBFGS

    geometry = embedded(smiles)
    if group == "shaken":
        noise = np.random.default_rng(0).normal(scale=0.12, size=geometry.positions.shape)
        return geometry.moved_to(geometry.positions + noise)
    if group == "relaxed":
        atoms = to_atoms(geometry)
        weights = data / "checkpoints" / "golf" / "schnet-100k" / "NNP_checkpoint_actor"
        atoms.calc = optbench.calculator(str(weights))
        LBFGS(atoms, alpha=27.211, logfile=None).run(fmax=2.72e-4, steps=200)
        return geometry.moved_to(atoms.positions)
    return geometry


def measure(group: str, name: Any, data: Path, saved: dict[str, Any] | None) -> dict[str, Any]:
    """Run one case. It has a process to itself, so that the peak memory is its own."""
    hardware, reference = Hardware(), None
    if group in ("row", "new-grid"):
        geometry, formula, reference = published(data, name)
        name = f"{name} ({formula})"
    elif group == "memory":
        geometry = embedded(name)
    elif saved and "reference" in saved:
        geometry = embedded(name).moved_to(np.array(saved["positions"]))
        reference = saved["reference"]
    else:
        geometry = small_geometry(group, name, data)
        reference = energy("psi4", geometry, hardware)
    radii = "psi4-1.4" if group == "new-grid" else "psi4-1.3"
    ours = energy("pyscf", geometry, hardware, grid_radii=radii)
    return {
        "name": name,
        "atoms": len(geometry),
        "positions": geometry.positions.tolist(),
        "reference": reference,
        "error": None if reference is None else (ours - reference) / KCAL_PER_MOL,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / GIB,
        "estimate": create(oracle_spec("pyscf", DEFAULT_LEVEL)).memory_bytes(geometry) / GIB,
    }


def report(results: dict[str, dict[str, Any]]) -> bool:
    """Print the tables, and return whether every error is within the limit."""
    print("| case | atoms | error, kcal/mol | peak, GiB | estimate, GiB |\n|---|--:|--:|--:|--:|")
    for key, case in results.items():
        error = "" if case["error"] is None else f"{case['error']:+.3f}"
        cells = [f"{key.split()[0]} {case['name']}", case["atoms"], error]
        print("|", " | ".join(map(str, cells)), f"| {case['peak']:.2f} | {case['estimate']:.2f} |")
    print("\n| error, kcal/mol | n | mean | mean absolute | lowest | highest |")
    print("|---|--:|--:|--:|--:|--:|")
    worst = 0.0
    for group, title in GROUPS.items():
        errors = np.array([c["error"] for key, c in results.items() if key.startswith(group)])
        worst = max(worst, abs(errors).max())
        print(
            f"| {title} | {len(errors)} | {errors.mean():+.3f} | {abs(errors).mean():.3f} "
            f"| {errors.min():+.3f} | {errors.max():+.3f} |"
        )
    return worst < LIMIT_KCAL


def main() -> None:
    """Run the cases that are not yet saved, then report on all."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the reference data's folder")
    default = Path(tempfile.gettempdir()) / "optbench-oracle-accuracy.json"
    parser.add_argument("--results", type=Path, default=default, help="delete it to start again")
    parser.add_argument("--again", action="store_true", help="repeat all but Psi4's part")
    options = parser.parse_args()
    results = json.loads(options.results.read_text()) if options.results.exists() else {}
    cases = {
        "row": ROWS,
        "new-grid": ROWS[:8],
        "bromine": BROMINE,
        "shaken": SHAKEN,
        "relaxed": RELAXED,
        "memory": [LARGE],
    }
    for group, names in cases.items():
        for name in names:
            saved = results.get(f"{group} {name}")
            if saved is None or options.again:
                with ProcessPoolExecutor(1) as pool:
                    case = pool.submit(measure, group, name, options.data, saved).result()
                results[f"{group} {name}"] = case
                partial = options.results.with_suffix(".part")
                partial.write_text(json.dumps(results, indent=1))
                partial.replace(options.results)
    raise SystemExit(0 if report(results) else 1)


if __name__ == "__main__":
    main()
