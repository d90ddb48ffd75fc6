"""Check every basis set that can be named, element by element, against independent definitions.

    python -m benchmarks.tools.level_bases MEASUREMENTS.jsonl [--write]

It measures each basis that the file does not hold yet, judges them all, and says where the verdicts
differ from optbench/levels/basis_table.py. With --write it writes that table. It needs Psi4 1.3.2.

An element is refused if no second library has its shells, if they are Cartesian in one program and
spherical in another, if they cannot hold a spherical atom's electrons, or if no fitting set gives
that atom's Coulomb and exchange energies.
"""

from __future__ import annotations

import argparse
import functools
import itertools
import json
import math
from collections import Counter, defaultdict
from pathlib import Path
from unittest import mock

from pyscf import gto

from benchmarks.tools.basis_libraries import (
    XENON,
    Definition,
    from_exchange,
    from_psi4,
    from_psi4_parts,
)
from benchmarks.tools.radial_atom import Atom, Fit, span_distance
from optbench.levels import KRYPTON, basis_sets, coverage, qm9_basis
from optbench.levels.basis_sets import Basis, core_potential, generated_fitting, shells_of
from optbench.levels.basis_table import VERDICTS
from optbench.units import HARTREE, KCAL_PER_MOL

TABLE = Path(basis_sets.__file__).with_name("basis_table.py")
HEADER = '''"""Each basis set's verdicts by element. benchmarks/tools/level_bases.py writes this."""

# ruff: noqa: E501
'''
SAME_SPAN = 2e-3  # the sine of an angle, which allows for digits that a library rounds off
MOST_MISSED = 0.1  # of the atom's kinetic energy
WORST_FIT_KCAL = 1.0  # in the atom's Coulomb energy or its exchange energy
_atoms: dict[str, Atom] = {}


def names() -> list[str]:
    """Return every name that the parser knows, with all of its Pople combinations."""
    stems = [f"6-{size}{plus}g" for size in ("31", "311") for plus in ("", "+", "++")]
    heavy = [f"{count}d{f}" for count in ("", "2", "3") for f in ("", "f")]
    light = ["", *(f",{count}p{d}" for count in ("", "2", "3") for d in ("", "d"))]
    pople = [f"{s}({h}{x})" for s, h, x in itertools.product(stems, heavy, light)]
    listed = {
        *basis_sets._names().values(),
        *(n for n in pople if not n.endswith(("(d)", "(d,p)"))),
    }
    return sorted(name for name in listed if not basis_sets._RELATIVISTIC.search(name))


@functools.cache
def standard_fit(name: str, symbol: str) -> Fit | None:
    return Fit(shells) if (shells := shells_of(name, symbol)) else None


def compared(shells: list, theirs: Definition | None) -> tuple[float, bool] | None:
    """Return how far a library's shells are from ours, and whether they are Cartesian."""
    return theirs and (span_distance(shells, theirs.shells), theirs.cartesian)


def has_own_file(name: str) -> bool:
    """Return whether PySCF has a file of a basis. If not, it hands on the Exchange's shells."""
    alias = gto.basis._format_basis_name(name)
    return alias in gto.basis.ALIAS or gto.basis._is_pople_basis(alias)


def unlisted(name: str, listed: dict[int, dict]) -> dict[int, dict]:
    """Return an empty row for each further element of PySCF's own files."""
    others = [z for z in range(1, XENON + 1) if z not in listed and listed and has_own_file(name)]
    with mock.patch("pyscf.gto.basis.bse.basis_set_exchange", None):
        return {z: {} for z in others if shells_of(name, gto.elements.ELEMENTS[z])}


def measure(name: str) -> dict[int, dict]:
    """Return each element's measurements by atomic number, or none if only PySCF has it."""
    exchange, psi4 = from_exchange(name), from_psi4(name)
    parts = {} if psi4 else from_psi4_parts(name)
    own_file, found = has_own_file(name), {}
    for symbol in {*exchange, *psi4, *parts}:
        listed = exchange.get(symbol)
        shells = shells_of(name, symbol) if own_file else listed and listed.shells
        if not shells:
            continue
        number = gto.charge(symbol)
        has_core = "def2" in name or (listed and listed.core_electrons)
        core = core_potential(name, symbol) if has_core else []
        if (key := f"{number} {core}") not in _atoms:
            _atoms[key] = Atom(number, core)
        missed, orbitals = _atoms[key].orbitals_in(shells)
        row = found[number] = {
            "highest": max(shell[0] for shell in shells),
            "core": [core[0] if core else 0, listed.core_electrons if listed else None],
            "exchange": compared(shells, listed) if own_file else (0.0, listed.cartesian),
            "psi4": compared(shells, psi4.get(symbol)),
            "psi4 parts": compared(shells, parts.get(symbol)),
            "missed": missed,
        }
        if orbitals and (fit := standard_fit(Basis(name).fitting, symbol)):
            coulomb, exchange_error = (e * HARTREE / KCAL_PER_MOL for e in fit.errors(orbitals))
            row |= {"standard": max(coulomb, exchange_error), "coulomb": coulomb}
        if orbitals and row.get("standard", math.inf) >= WORST_FIT_KCAL:
            fit = Fit(generated_fitting(symbol, shells))
            row["generated"] = max(fit.errors(orbitals)) * HARTREE / KCAL_PER_MOL
    return found | unlisted(name, found)


def measurements(path: Path) -> dict[str, dict[int, dict]]:
    """Return the measurements of every basis, adding to the file those that it lacks."""
    lines = path.read_text().splitlines() if path.exists() else []
    found = {n: {int(z): row for z, row in rows.items()} for n, rows in map(json.loads, lines)}
    with path.open("a") as file:
        for name in names():
            if name not in found:
                found[name] = measure(name)
                print(json.dumps([name, found[name]]), file=file, flush=True)
    return found


def verdict(name: str, row: dict) -> str:
    """Return the verdict of `optbench.levels.coverage` on one element."""
    if not row:
        return "unconfirmed"
    # The Exchange's 6-31G(2df,p) and 6-31G(3df,3pd) have 6-311G's polarization, which QM9 refutes.
    sources = [] if name.startswith("6-31g(") else ["exchange", "psi4", "psi4 parts"]
    conventions = [row[s][1] for s in sources if row[s] and row[s][0] < SAME_SPAN]
    if name == qm9_basis.NAME:  # the tests hold it to QM9's energies
        conventions = [False]
    if not conventions:
        return "unconfirmed"
    if row["missed"] > MOST_MISSED:
        return "incomplete"
    cartesian = Basis(name).cartesian
    if row["highest"] >= 2 and (cartesian not in conventions or (cartesian and row["highest"] > 2)):
        return "convention"
    if row.get("standard", math.inf) < WORST_FIT_KCAL:
        return coverage.STANDARD
    if row["generated"] >= WORST_FIT_KCAL:
        return "unfitted"
    if row.get("coulomb", math.inf) < WORST_FIT_KCAL:
        return coverage.REFITTED_FOR_HYBRIDS
    return coverage.REFITTED if "standard" in row else coverage.EXTENDED


def entry(name: str, rows: dict[int, dict]) -> str:
    """Return a basis set's line of the table."""
    found = defaultdict(list)
    for number, row in sorted(rows.items()):
        found[kind := verdict(name, row)].append(number)
        if kind in coverage.ACCEPTED and row["psi4"] and number <= KRYPTON:
            agrees = row["psi4"][0] < SAME_SPAN
            found[coverage.PSI4_AGREES if agrees else coverage.PSI4_DIFFERS].append(number)
    return " ".join(f"{kind}:{ranges(numbers)}" for kind, numbers in found.items())


def ranges(numbers: list[int]) -> str:
    """Write ascending numbers like 1-3,5."""
    runs = itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0])
    spans = [[number for _, number in run] for _, run in runs]
    return ",".join(f"{s[0]}-{s[-1]}" if len(s) > 1 else str(s[0]) for s in spans)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("measurements", type=Path)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    found = measurements(arguments.measurements)
    table = {name: entry(name, found[name]) for name in names()}
    counts = Counter(verdict(name, row) for name in table for row in found[name].values())
    print(f"{len(table)} basis sets\n\n| verdict | elements |\n|---|--:|")
    print("\n".join(f"| {kind} | {count} |" for kind, count in counts.most_common()))
    if arguments.write:
        lines = "".join(f'    "{name}": "{line}",\n' for name, line in table.items() if line)
        TABLE.write_text(f"{HEADER}VERDICTS = {{\n{lines}}}  # fmt: skip\n")
    elif changed := [name for name, line in table.items() if line != VERDICTS.get(name, "")]:
        raise SystemExit(f"The table is out of date for {', '.join(changed)}.")


if __name__ == "__main__":
    main()
