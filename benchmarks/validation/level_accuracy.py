"""Print the `pyscf` engine's energies at the field's levels minus outside numbers, in kcal/mol.

    python -m benchmarks.validation.level_accuracy [openff] [atoms] [psi4]

The first part needs `make reference-data`, the second atomic-energies.json in the same folder, and
the last Psi4.
"""

from __future__ import annotations

import json
import sys

import numpy as np
from ase.data import atomic_numbers

from optbench.chem.embedding import embed_one
from optbench.conformer import Geometry
from optbench.datasets.load import load_set
from optbench.engines.base import Result
from optbench.engines.registry import create, oracle_spec
from optbench.levels import LEVELS
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.reference import DATA

# Hartree: the atoms of ANI-2x, as TorchANI 2.9 lists them (MIT licence).
ANI_ATOMS = {
    "H": -0.4993212,
    "C": -37.8338334,
    "N": -54.5732825,
    "O": -75.0424519,
    "S": -398.0814169,
}
UNPAIRED = {
    "H": 1,
    "He": 0,
    "C": 2,
    "N": 3,
    "O": 2,
    "F": 1,
    "P": 3,
    "S": 2,
    "Cl": 1,
    "Br": 1,
    "I": 1,
}
OTHERS = ("pbe-d4/def2-svp", "m06-2x-d3/6-31g*", "b3lyp-vv10/def2-svp")


def answer(engine: str, level: str, geometry: Geometry, forces: bool = False) -> Result:
    (found,) = create(oracle_spec(engine, level)).compute([geometry], forces=forces)
    if not isinstance(found, Result):
        raise SystemExit(f"{engine} fails at {level}: {found.reason}\n{found.log}")
    return found


def openff() -> None:
    """Print the error on the smallest OpenFF minimum with each element and charge."""
    data = load_set(str(DATA / "openff/tiny-opt-dataset.json"))
    chosen = {}
    for each in sorted(data.conformers, key=lambda each: -int(each.start.numbers.sum())):
        chosen |= dict.fromkeys([*each.start.numbers.tolist(), str(each.start.charge)], each)
    print("| OpenFF minimum | atoms | error | largest force, Hartree/Bohr |\n|---|--:|--:|--:|")
    for each in dict.fromkeys(chosen.values()):
        found = answer("pyscf", data.info.level, each.start, forces=True)
        error, force = (found.energy - each.energy) / KCAL_PER_MOL, abs(found.forces).max()
        print(
            f"| {each.smiles} | {len(each.start)} | {error:+.3f} | {force * BOHR / HARTREE:.1e} |"
        )


def atoms() -> None:
    """Print the errors on neutral atoms in their ground states."""
    tables = {"wb97x/6-31g*": {symbol: HARTREE * energy for symbol, energy in ANI_ATOMS.items()}}
    for title, table in json.loads((DATA / "atomic-energies.json").read_text()).items():
        unit = 1.0 if title.endswith(" ev") else HARTREE
        neutral = {s: e.get("0") if isinstance(e, dict) else e for s, e in table.items()}
        tables[title.split()[1]] = {s: unit * e for s, e in neutral.items() if s in UNPAIRED}
    print("| level | atoms |\n|---|---|")
    for level, table in tables.items():
        errors = []
        for symbol, energy in table.items():
            numbers = np.array([atomic_numbers[symbol]])
            atom = Geometry(numbers, np.zeros((1, 3)), multiplicity=1 + UNPAIRED[symbol])
            error = (answer("pyscf", level, atom).energy - energy) / KCAL_PER_MOL
            errors.append(f"{symbol} {error:+.2f}")
        print(f"| `{level}` | {', '.join(errors)} |", flush=True)


def psi4() -> None:
    """Print the difference from Psi4 on formyl fluoride, at its ETKDG geometry."""
    geometry = embed_one("O=CF", 1)
    print("| level | minus Psi4 |\n|---|--:|")
    for level in (*(name for name in LEVELS if "/" in name), *OTHERS):
        ours, theirs = (answer(engine, level, geometry).energy for engine in ("pyscf", "psi4"))
        print(f"| `{level}` | {(ours - theirs) / KCAL_PER_MOL:+.3f} |", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("openff", "atoms", "psi4"):
        {"openff": openff, "atoms": atoms, "psi4": psi4}[part]()
        print(flush=True)
