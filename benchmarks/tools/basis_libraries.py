"""What the Basis Set Exchange and Psi4's library each say that a basis set is."""

from __future__ import annotations

import functools
import re
from dataclasses import dataclass
from pathlib import Path

import basis_set_exchange
from pyscf.data.elements import ELEMENTS
from pyscf.gto.basis import bse

from optbench.engines.psi4.program import find_psi4

XENON = 54


@dataclass(frozen=True)
class Definition:
    """One element of a basis set, according to one library."""

    shells: list  # in PySCF's form
    cartesian: bool
    core_electrons: int = 0


def from_exchange(name: str) -> dict[str, Definition]:
    """Return the Basis Set Exchange's definitions up to xenon, by symbol."""
    if name.startswith("ma-"):
        return {s: _minimally_augmented(s, d) for s, d in from_exchange(name[3:]).items()}
    try:
        data = basis_set_exchange.get_basis(f"dgauss-{name}" if name.startswith("dzvp") else name)
    except KeyError:
        return {}
    elements = {
        z: e for z, e in data["elements"].items() if int(z) <= XENON and "electron_shells" in e
    }
    shells = bse._orbital_basis(data | {"elements": elements})[0]
    return {
        ELEMENTS[int(z)]: Definition(
            shells[ELEMENTS[int(z)]],
            any(shell["function_type"] == "gto_cartesian" for shell in entry["electron_shells"]),
            entry.get("ecp_electrons", 0),
        )
        for z, entry in elements.items()
    }


def _minimally_augmented(symbol: str, plain: Definition) -> Definition:
    """Add s and p shells with a third of the least exponent, except on hydrogen.

    Zheng, Xu and Truhlar, Theor. Chem. Acc. 128, 295 (2011).
    """
    added = [
        [momentum, [min(row[0] for s in plain.shells if s[0] == momentum for row in s[1:]) / 3, 1]]
        for momentum in {shell[0] for shell in plain.shells if shell[0] < 2 and symbol != "H"}
    ]
    return Definition(plain.shells + added, plain.cartesian, plain.core_electrons)


@functools.cache
def from_psi4(name: str) -> dict[str, Definition]:
    """Return the definitions in Psi4's library, without their core potentials, by symbol."""
    folder = Path(find_psi4() or "").resolve().parents[2] / "share/psi4/basis"
    path = folder / f"{name.translate(str.maketrans('*+(),', 'sp___'))}.gbs"
    if not path.exists():
        return {}
    header, *blocks = re.sub(r"!.*", "", path.read_text()).split("****")
    found = {}
    for block in blocks:
        lines = [line.split() for line in block.upper().splitlines() if line.strip()]
        if (
            lines
            and lines[0][0].capitalize() in ELEMENTS[: XENON + 1]
            and "-ECP" not in block.upper()
        ):
            try:
                found[lines[0][0].capitalize()] = Definition(_shells(lines[1:]), "cart" in header)
            except (IndexError, ValueError):
                print(f"Psi4's {path.name} has an unreadable entry for {lines[0][0]}.")
    return found


def _shells(lines: list[list[str]]) -> list:
    """Read one element's shells in Gaussian's format."""
    shells = []
    while lines:
        (kind, count, scale, *_), rest = lines[0], lines[1:]
        rows = [[float(word.replace("D", "E")) for word in row] for row in rest[: int(count)]]
        for column, letter in enumerate(kind if kind == "SP" else [kind], 1):
            momentum = int(letter[2:]) if "=" in letter else "SPDFGHIK".index(letter)
            shells.append([momentum, *([row[0] * float(scale) ** 2, row[column]] for row in rows)])
        lines = rest[int(count) :]
    return shells


def from_psi4_parts(name: str) -> dict[str, Definition]:
    """Return a 6-311G combination that Psi4 lacks, from the shells of those that it has."""
    if not (match := re.fullmatch(r"(6-311\+*g)\(([23]?)d(f?)(?:,([23]?)(p)(d?))?\)", name)):
        return {}
    stem, d_count, f, p_count, p, d = match.groups()
    with_d = {"": "(d)", "2": "(2d)", "3": "(3df)"}[d_count]
    with_p = {"": "(d,p)", "2": "(2d,2p)", "3": "(3df,3pd)"}[p_count or ""]
    light, heavy = [(p, with_p, 1), (d, "(3df,3pd)", 2)], [("d", with_d, 2), (f, "(3df)", 3)]
    found = {}
    for symbol, plain in from_psi4(stem).items():
        parts = light if symbol in ("H", "He") else heavy
        sources = [(from_psi4(f"6-311g{end}").get(symbol), m) for used, end, m in parts if used]
        if all(source for source, _ in sources) and symbol in ELEMENTS[:19]:
            added = [s for source, m in sources for s in source.shells if s[0] == m]
            found[symbol] = Definition(plain.shells + added, False)
    return found
