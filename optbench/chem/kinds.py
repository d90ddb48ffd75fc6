"""A geometry's errors in its bonds, angles and torsions, grouped by named kinds, and its TFD."""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from rdkit import Chem
from rdkit.Chem import TorsionFingerprints

from optbench.chem import functional_groups, internal
from optbench.chem.molecule import to_mol
from optbench.conformer import Floats, Geometry

TERMS = {2: "bond", 3: "angle", 4: "torsion"}  # by their number of atoms
_BONDS = {Chem.BondType.DOUBLE: "=", Chem.BondType.TRIPLE: "≡", Chem.BondType.AROMATIC: ":"}
# As chemists write them: C–S, S=O, O–H. Other elements come after carbon.
_ORDER = {"C": -1} | {
    s: n for n, s in enumerate(["P", "Se", "S", "I", "Br", "N", "Cl", "O", "F", "H"], start=1)
}


class TermNames:
    """Names a molecule's terms, such as "S–H", "C–C=O", "C:N" and "nitro C–N".

    A colon is an aromatic bond. An angle has a group's name if both its bonds do.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.symbols = list(
            map(Chem.GetPeriodicTable().GetElementSymbol, geometry.numbers.tolist())
        )
        mol = to_mol(geometry)
        self._groups = functional_groups.named_bonds(mol) if mol else {}
        self._orders = {
            frozenset((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx())): _BONDS.get(
                bond.GetBondType()
            )
            for bond in (mol.GetBonds() if mol else ())
        }

    def of(self, atoms: Sequence[int]) -> str:
        """Return the name of a term's kind. A torsion is named after its central bond."""
        chain = atoms[1:3] if len(atoms) == 4 else atoms
        pairs = list(map(frozenset, itertools.pairwise(chain)))
        groups = [self._groups.get(pair) for pair in pairs]
        bonds = (
            (group and group.symbol) or self._orders.get(pair) or "–"
            for pair, group in zip(pairs, groups, strict=True)
        )
        name = _written(tuple(self.symbols[atom] for atom in chain), tuple(bonds))
        first, last = groups[0], groups[-1]
        return f"{first.name} {name}" if first and last and first.name == last.name else name


@functools.cache
def _written(symbols: tuple[str, ...], bonds: tuple[str, ...]) -> str:
    """Return a chain's name, read from the end that gives the conventional order."""

    def rank(way: int) -> tuple[object, ...]:
        return (
            [(_ORDER.get(s, 0), s) for s in symbols[::way]],
            [b != "–" for b in bonds[::way]],
            bonds[::way],
        )

    way = min((1, -1), key=rank)
    return "".join(map("".join, zip(symbols[::way], (*bonds[::way], ""), strict=True)))


def deviations(reference: Geometry, positions: Floats) -> dict[str, list[float]]:
    """Return how the terms differ from the reference's, in Å and radians, by names like "bond S–H".

    Each kind has four numbers: the count, Σ error, Σ |error| and Σ error².
    """
    terms, kinds = internal.InternalCoordinates(reference), TermNames(reference)
    errors = defaultdict(list)
    for rows in (terms.bonds, np.vstack([terms.angles, terms.lines]), terms.torsions):
        changes = internal.changes(reference.positions, positions, rows).tolist()
        for atoms, change in zip(rows.tolist(), changes, strict=True):
            if np.isfinite(change):
                errors[f"{TERMS[len(atoms)]} {kinds.of(atoms)}"].append(change)
    return {name: _sums(own) for name, own in errors.items()}


def _sums(errors: list[float]) -> list[float]:
    sums = sum(errors), sum(map(abs, errors)), sum(error * error for error in errors)
    return [len(errors), *(float(f"{value:.6g}") for value in sums)]


def tfd(reference: Geometry, positions: Floats) -> float | None:
    """Return RDKit's torsion fingerprint deviation (Schulz-Gasch et al. 2012), from 0 to 1.

    Return None for a molecule without bond orders or torsions.
    """
    first, second = to_mol(reference), to_mol(reference.moved_to(positions))
    if first is None:
        return None
    try:
        if not any(TorsionFingerprints.CalculateTorsionLists(first)):
            return None
        found = float(TorsionFingerprints.GetTFDBetweenMolecules(first, second))
    except (IndexError, ValueError, ArithmeticError):  # its weights need a central bond
        return None
    return found if np.isfinite(found) else None
