"""The costs that `lewis` minimises: of each atom's valence and charge, and of multiple bonds.

A cost of 1 is that of a plain charge on nitrogen or oxygen. Costs rank resonance forms as chemists
draw them, and are not energies.
"""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from rdkit import Chem

from optbench.chem.bond_orders import NoBondOrders
from optbench.chem.molecule import named_atoms, skeleton
from optbench.chem.shape import Shape

State = tuple[int, int, float]  # valence, charge, cost

_HALOGEN: tuple[State, ...] = ((1, 0, 0), (0, -1, 1))
_CHALCOGEN: tuple[State, ...] = ((2, 0, 0), (1, -1, 1.1), (3, 1, 2.5))
_PNICTOGEN: tuple[State, ...] = ((3, 0, 0), (4, 1, 1.5), (2, -1, 3))
_STATES: dict[int, tuple[State, ...]] = {
    1: ((1, 0, 0),),
    5: ((3, 0, 0), (4, -1, 1)),
    6: ((4, 0, 0), (3, -1, 5), (3, 1, 5)),
    8: ((2, 0, 0), (1, -1, 1), (3, 1, 3)),
    14: ((4, 0, 0),),
    **dict.fromkeys((15, 33), _PNICTOGEN),
    **dict.fromkeys((16, 34), _CHALCOGEN),
    **dict.fromkeys((9, 17, 35, 53), _HALOGEN),
    **dict.fromkeys((3, 11, 19, 37, 55), ((0, 1, 0),)),
    **dict.fromkeys((12, 20, 30, 38, 56), ((0, 2, 0),)),
}
# Higher valences by the number of neighbours. A sulfur in a ring or a chain never has them.
_HYPERVALENT: dict[int, dict[int, tuple[State, ...]]] = {
    **{z: {4: ((5, 0, 0),), 5: ((5, 0, 0),), 6: ((6, -1, 1),)} for z in (15, 33)},
    **{z: {3: ((4, 0, 0),), 4: ((6, 0, 0), (4, 0, 1)), 6: ((6, 0, 0),)} for z in (16, 34)},
    53: {2: ((2, 1, 1),), 3: ((3, 0, 0),)},
}
# By atomic number, how many neighbours an atom has if it can lend a lone pair to a carbene.
_DONORS = {7: 3, 15: 3, 8: 2, 16: 2, 9: 1, 17: 1, 35: 1, 53: 1}
_BENT, _FLAT = 140, 345  # degrees: an atom's one angle is below this, or its three add up to this


class LengthClass(IntEnum):
    """What a bond's length says of its order.

    With classes in place of lengths, the conformers of a molecule share one cached search.
    """

    SHORT = 0
    MIDDLING = 1
    STRETCHED = 2  # as long as a single bond, but between flat atoms
    SINGLE = 3


_LIMITS = (-0.16, -0.03, 0.08)  # Å beyond a single bond
_LENGTH_COSTS = {LengthClass.SHORT: -0.02, LengthClass.MIDDLING: 0, LengthClass.STRETCHED: 0.3}


class BondGraph(NamedTuple):
    """A geometry reduced to what the search for bond orders needs. It is the key of its cache."""

    numbers: tuple[int, ...]
    bonds: tuple[tuple[int, int, int], ...]  # two atoms and a `LengthClass`
    bent: frozenset[int]  # carbon and nitrogen with two neighbours that are not in line


def bond_graph_of(shape: Shape) -> BondGraph:
    """Return the bonds, each with the class of its length, and the bent atoms."""
    first, second = np.nonzero(np.triu(shape.bonded))
    degrees = shape.bonded.sum(axis=1)
    lengths = np.digitize(shape.gaps[first, second], _LIMITS)
    closed = (shape.numbers == 1) | ((shape.numbers == 6) & (degrees == 4))
    lengths[closed[first] | closed[second]] = LengthClass.SINGLE
    for bond in np.flatnonzero(lengths == LengthClass.STRETCHED).tolist():
        # A long bond to a pyramidal atom is single: a hydrogen may be missing there.
        terminal_neighbours = (first[bond], second[bond])
        if any(degrees[end] > 2 and _angles(shape, end) < _FLAT for end in terminal_neighbours):
            lengths[bond] = LengthClass.SINGLE
    divalent = np.flatnonzero((degrees == 2) & ((shape.numbers == 6) | (shape.numbers == 7)))
    return BondGraph(
        tuple(shape.numbers.tolist()),
        tuple(zip(first.tolist(), second.tolist(), lengths.tolist(), strict=True)),
        frozenset(atom for atom in divalent.tolist() if _angles(shape, atom) < _BENT),
    )


def _angles(shape: Shape, atom: int) -> float:
    """Return the sum of an atom's angles in degrees, or 0 if it has more than three neighbours."""
    vectors = (shape.positions[shape.bonded[atom]] - shape.positions[atom]).tolist()
    if len(vectors) > 3:
        return 0.0
    units = [[x / (math.hypot(*vector) or 1) for x in vector] for vector in vectors]
    chords = [math.dist(a, b) for index, a in enumerate(units) for b in units[:index]]
    return sum(2 * math.degrees(math.asin(min(chord / 2, 1))) for chord in chords)


class LewisCosts:
    """The atom states and bond orders that a bond graph allows, and the cost of each."""

    def __init__(self, graph: BondGraph) -> None:
        self.numbers, self._bent = graph.numbers, graph.bent
        self.neighbours: list[dict[int, int]] = [{} for _ in self.numbers]  # neighbour: length
        for i, j, length in graph.bonds:
            self.neighbours[i][j] = self.neighbours[j][i] = length
        self._rings: list[set[int]] = []
        for atom in range(len(self.numbers)):
            self.states(atom)  # refuse a tangle of bonds before looking for its rings
        self.skeleton = skeleton(self.numbers, (bond[:2] for bond in graph.bonds))
        self.skeleton.UpdatePropertyCache(strict=False)
        self._rings = [  # those that could be aromatic
            set(ring)
            for ring in Chem.GetSymmSSSR(self.skeleton)
            if len(ring) in (5, 6) and all(len(self.neighbours[atom]) < 4 for atom in ring)
        ]

    def extra_orders(self, i: int, j: int) -> int:
        """Return how far above 1 a bond's order may be."""
        if self.neighbours[i][j] == LengthClass.SINGLE:
            return 0
        linear = max(len(self.neighbours[i]), len(self.neighbours[j])) <= 2
        return 1 + (linear and self.neighbours[i][j] != LengthClass.STRETCHED)

    def bond(self, i: int, j: int) -> float:
        """Return the cost of each order above 1."""
        cost: float = _LENGTH_COSTS[LengthClass(self.neighbours[i][j])]
        for centre, end in ((i, j), (j, i)):
            if self.numbers[centre] == 7 and end in self.terminal_neighbours(centre, 8):
                if len(self.terminal_neighbours(centre, 8)) > 1:
                    return cost - 1.6  # a nitro group keeps its N=O
                return cost + 2.5 * (len(self.neighbours[centre]) == 3)  # an N-oxide has none
        rings = [ring for ring in self._rings if i in ring or j in ring]
        quinoid = rings and not any(i in ring and j in ring for ring in rings)
        return cost + 0.5 * bool(
            quinoid and min(len(self.neighbours[i]), len(self.neighbours[j])) > 1
        )

    def terminal_neighbours(self, atom: int, *elements: int) -> list[int]:
        """Return an atom's neighbours of these elements that are bonded to nothing else."""
        neighbours = self.neighbours
        return [
            end
            for end in neighbours[atom]
            if len(neighbours[end]) == 1 and self.numbers[end] in elements
        ]

    def states(self, atom: int) -> list[State]:
        """Return an atom's states, each with the valence that its single bonds leave open."""
        degree = len(self.neighbours[atom])
        room = sum(self.extra_orders(atom, other) for other in self.neighbours[atom])
        straight = self.numbers[atom] == 7 and degree == 2 and atom not in self._bent
        states = []
        for valence, charge, cost in self._valence_states(atom):
            unfilled = valence - degree
            if charge > 0:
                cost += self._ring_cation(atom)
            if unfilled < 2 and straight:
                cost += 0.5
            if unfilled == 2 and atom in self._bent:
                if charge:
                    continue
                cost += 3.5  # benzyne
            if 0 <= unfilled <= room:
                states.append((unfilled, charge, cost))
        if not states:
            raise NoBondOrders(
                f"atom {named_atoms(self.numbers, atom)}, with {degree} neighbours, has no usual "
                "valence"
            )
        return states

    def _ring_cation(self, atom: int) -> float:
        """Return the change in a cation's cost for its being in a ring that could be aromatic.

        A six-membered ring such as pyridine's costs least, and a protonated atom less again.
        """
        rings = [ring for ring in self._rings if atom in ring]
        if len(rings) != 1:
            return 0.1 * bool(rings)
        (ring,) = rings
        carbonyl = any(
            self.numbers[other] == 6 and self.terminal_neighbours(other, 8, 16) for other in ring
        )
        return (-0.4 if len(ring) == 6 and not carbonyl else -0.1) - 0.05 * bool(
            self.terminal_neighbours(atom, 1)
        )

    def _valence_states(self, atom: int) -> tuple[State, ...]:
        """Return the (valence, charge, cost) states that an atom's element and neighbours allow."""
        z, degree = self.numbers[atom], len(self.neighbours[atom])
        oxo = len(self.terminal_neighbours(atom, 8))
        if z == 7:
            oxide = degree == 3 and oxo > 0  # the cation belongs beside its O⁻
            return ((3, 0, 0.5 * oxide), (4, 1, 1), (2, -1, self._nitrogen_anion(atom)))
        if z in (17, 35, 53) and oxo and degree > 1:
            return ((degree, degree - 1, 0),)  # perchlorate and its like, as RDKit writes them
        known = _STATES.get(z, ()) + _HYPERVALENT.get(z, {}).get(degree, ())
        if z == 16 and ((degree == 2 and oxo) or (degree == 3 and oxo >= 2)):  # SO2, SO3
            known += ((2 * degree, 0, 0.5),)
        if (
            z == 6
            and atom in self._bent
            and any(self._donates(o, atom) for o in self.neighbours[atom])
        ):
            known += ((2, 0, 4.5),)  # a singlet carbene
        return known

    def _donates(self, donor: int, carbon: int) -> bool:
        """Return whether an atom can stabilise a carbene beside it with a lone pair."""
        degree = len(self.neighbours[donor])
        longest = {1: LengthClass.SINGLE, 2: LengthClass.MIDDLING}.get(
            degree, LengthClass.STRETCHED
        )
        return (
            _DONORS.get(self.numbers[donor]) == degree and self.neighbours[donor][carbon] <= longest
        )

    def _nitrogen_anion(self, atom: int) -> float:
        """Return the cost of a negative charge on this nitrogen."""
        others = self.neighbours[atom]
        if len(others) == 1:  # the end of an azide or a diazo group, or else of a nitrile
            return 0.2 if self.numbers[next(iter(others))] == 7 else 2.3
        if any(self.numbers[other] == 16 and len(self.neighbours[other]) == 4 for other in others):
            return 0.6  # a sulfonamide, even beside a carbonyl group
        acyls = sum(
            self.numbers[other] == 6 and bool(self.terminal_neighbours(other, 8, 16))
            for other in others
        )
        if acyls:
            return 0.85 if acyls == 2 else 1.15  # an imide, or an amide
        if any(len(ring) == 5 and atom in ring for ring in self._rings):
            beside_ch = any(self.terminal_neighbours(other, 1) for other in others)
            return 1.3 - 0.05 * beside_ch  # an azolide
        return 2
