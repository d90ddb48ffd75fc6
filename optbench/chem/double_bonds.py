"""Which double bonds cannot rotate, as against those that are double in one resonance form only."""

from __future__ import annotations

from collections.abc import Iterator

from rdkit import Chem

from optbench.chem.bond_orders import NoBondOrders
from optbench.chem.lewis import perceive
from optbench.chem.molecule import to_mol
from optbench.chem.shape import Shape
from optbench.conformer import Geometry

Pair = frozenset[int]

# Å, by the sum of the atomic numbers: C=C, C=N and N=N are shorter, and aromatic bonds longer.
_LONGEST = {12: 1.37, 13: 1.30, 14: 1.28}


def rigid_double_bonds(start: Geometry) -> set[Pair]:
    """Return the bonds that are double in each equally good resonance form or tautomer."""
    mol = to_mol(start)
    if mol is None:
        shape = Shape(start.numbers, start.positions)
        try:
            mol = perceive(shape, start.charge).mol if start.multiplicity == 1 else None
        except NoBondOrders:
            mol = None
        if mol is None:
            return _short_bonds(shape)
    double = {_pair(b) for b in mol.GetBonds() if b.GetBondType() == Chem.BondType.DOUBLE}
    return double - {pair for atom in mol.GetAtoms() for pair in _delocalised_by(atom)}


def _short_bonds(shape: Shape) -> set[Pair]:
    """Return the bonds that are short enough to be double, except an amidine's C=N."""
    numbers, bonded = shape.numbers, shape.bonded
    amidine = (numbers == 6) & (bonded[:, numbers == 7].sum(axis=1) > 1)
    return {
        frozenset((int(i), int(j)))
        for i, j in zip(*bonded.nonzero(), strict=True)
        if shape.distances[i, j] < _LONGEST.get(numbers[i] + numbers[j], 0)
        and not (amidine[i] or amidine[j])
    }


def _pair(bond: Chem.Bond) -> Pair:
    return frozenset((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()))


def _charge(atom: Chem.Atom) -> int:
    """Return an atom's formal charge, or 0 if an opposite charge is adjacent, as in nitro."""
    own = int(atom.GetFormalCharge())
    return 0 if any(own * other.GetFormalCharge() < 0 for other in atom.GetNeighbors()) else own


def _is_amine(atom: Chem.Atom) -> bool:
    return (atom.GetAtomicNum(), atom.GetDegree(), atom.GetFormalCharge()) == (7, 3, 0)


def _delocalised_by(source: Chem.Atom) -> Iterator[Pair]:
    """Yield the double bonds that an atom's lone pair, charge or odd electron makes single."""
    charge, carbon = _charge(source), source.GetAtomicNum() == 6
    anywhere = source.GetNumRadicalElectrons() > 0 or (carbon and charge != 0)
    if not (anywhere or charge < 0 or _is_amine(source)):
        return
    for path, near, end in _conjugated(source, [], {source.GetIdx()}):
        if anywhere or _charge(end) > 0 or (charge < 0 and end.GetAtomicNum() != 6):
            yield from path
        elif len(path) == 1 and _is_amine(source):
            oxime = any(other.GetAtomicNum() == 8 for other in end.GetNeighbors())
            amidine = end.GetAtomicNum() == 7 and not oxime
            if amidine or sum(map(_is_amine, near.GetNeighbors())) == 2:  # or an enediamine
                yield from path


def _conjugated(
    atom: Chem.Atom, path: list[Pair], seen: set[int]
) -> Iterator[tuple[list[Pair], Chem.Atom, Chem.Atom]]:
    """Yield the double bonds of each alternating chain from an atom, and its last two atoms."""
    for near in atom.GetNeighbors():
        for bond in near.GetBonds():
            if bond.GetBondType() == Chem.BondType.DOUBLE and not _pair(bond) & seen:
                longer, end = [*path, _pair(bond)], bond.GetOtherAtom(near)
                seen |= _pair(bond)
                yield longer, near, end
                yield from _conjugated(end, longer, seen)
