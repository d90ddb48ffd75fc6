"""Whether a relaxation ended as another stereoisomer.

Each stereocentre and double bond has a parity, a sign that its atoms' positions give. Two
geometries are one stereoisomer if some symmetry of the bond graph carries the parities of one onto
those of the other. That settles equal substituents, meso forms and cis and trans in rings alike,
without the CIP priority rules.
"""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from rdkit import Chem

from optbench.chem.connectivity import bonds_changed, connectivity, covalent
from optbench.chem.double_bonds import rigid_double_bonds
from optbench.chem.handedness import Handedness
from optbench.chem.molecule import skeleton
from optbench.conformer import Floats, Geometry

# A parity is about 1 or -1 in an ideal shape. Nearer to 0 than this, it is undecided.
DECIDED_AT_START, DECIDED_AT_END = 0.4, 0.1
_PYRAMIDAL = (15, 16, 33, 34)  # elements that do not invert with three neighbours
_SMALL_RING = 8  # atoms, up to which a bridge holds a nitrogen
_MOST_TRIALS = 500  # in the search for a symmetry

Neighbours = list[list[int]]  # each atom's neighbours


@dataclass(frozen=True)
class _StereoUnit:
    """A stereocentre or a chain of double bonds, with the substituents at each end."""

    atoms: tuple[int, ...]
    neighbours: tuple[tuple[int, ...], ...]

    def is_inverted_by(self, dihedral: Sequence[int]) -> bool:
        """Return whether a dihedral turns about this double bond, or is this centre's improper."""
        if len(self.atoms) == 1:
            return {*self.atoms, *self.neighbours[0]} >= set(dihedral)
        return {self.atoms[0], self.atoms[-1]} == set(dihedral[1:3])

    def parity(self, positions: Floats, least: float) -> int:
        """Return the parity, 1 or -1, or 0 if undecided. Swapping two substituents reverses it."""
        ends = self.atoms[0], self.atoms[-1]
        directions = [
            _normalised(positions[list(neighbours)] - positions[atom])
            for atom, neighbours in zip(ends, self.neighbours, strict=False)
        ]
        if len(self.atoms) == 1:
            (own,) = directions
            parity = np.linalg.det(own) if len(own) == 3 else np.linalg.det(own[1:] - own[0]) / 3
        else:
            axis = _normalised(positions[ends[1]] - positions[ends[0]])
            first, second = (
                own[0] if len(own) == 1 else _normalised(own[0] - own[1]) for own in directions
            )
            if len(self.atoms) % 2:  # an allene
                parity = np.linalg.det(np.array([axis, first, second]))
            else:  # the product of the two sides' parts across the axis
                parity = first @ second - (first @ axis) * (second @ axis)
        return int(np.sign(parity)) if abs(parity) > least else 0


Parities = Mapping[_StereoUnit, int]


def stereo_changed(
    start: Geometry, positions: Floats, scanned: Sequence[Sequence[int]] = ()
) -> bool:
    """Return whether `positions` are another stereoisomer of the start.

    A geometry whose bonds changed is no stereoisomer; `bonds_changed` flags that. A double bond or
    a centre that one of the `scanned` dihedrals inverts does not count.
    """
    if bonds_changed(start, positions):
        return False
    numbers, (neighbours, units) = start.numbers.tolist(), _units(start)
    before = {unit: unit.parity(start.positions, DECIDED_AT_START) for unit in units}
    after = {unit: unit.parity(positions, DECIDED_AT_END) for unit in units}
    if all(before[unit] * after[unit] >= 0 for unit in units):
        return False

    rigid = [u for u in _rigid(start, units) if not any(map(u.is_inverted_by, scanned))]
    # The inverted units go first, as they end a search soonest.
    rigid.sort(key=lambda unit: before[unit] * after[unit])
    trials = _symmetries(neighbours, {u: before[u] for u in rigid}, after, numbers, numbers)
    return all(image is None for image in itertools.islice(trials, _MOST_TRIALS))


def mirror_order(start: Geometry, dihedral: Sequence[int]) -> list[int] | None:
    """Return the order of atoms in which a mirror image is the start's molecule again, if any.

    The dihedral must keep its atoms, and every centre its hand. So there is no such order if the
    molecule is chiral, or if the dihedral ends on one of an isopropyl group's two methyls.
    """
    numbers, (neighbours, units) = start.numbers.tolist(), _units(start)
    prochiral = [
        _StereoUnit((atom,), (tuple(own),))
        for atom, own in enumerate(neighbours)
        if len(own) == 4 or (len(own) == 3 and numbers[atom] in _PYRAMIDAL)
    ]
    before, after = (
        {u: u.parity(at, DECIDED_AT_END) for u in (*_rigid(start, units), *prochiral)}
        for at in (start.positions, -start.positions)
    )
    ours, backwards = (
        [z + 1000 * (held.index(atom) + 1) if atom in held else z for atom, z in enumerate(numbers)]
        for held in (dihedral, dihedral[::-1])
    )
    for theirs in (ours, backwards):
        trials = _symmetries(neighbours, before, after, ours, theirs, range(len(numbers)))
        for image in filter(None, itertools.islice(trials, _MOST_TRIALS)):
            return [image[atom] for atom in range(len(numbers))]
    return None


def handedness_of(start: Geometry) -> Handedness | None:
    """Return the stereocentres and rigid double bonds, or None if the molecule has a cumulene."""
    rigid = _rigid(start, _units(start)[1])
    if any(len(unit.atoms) > 2 for unit in rigid):
        return None
    return Handedness(
        [(*u.atoms, *u.neighbours[0][:3]) for u in rigid if len(u.atoms) == 1],
        [(u.neighbours[0][0], *u.atoms, u.neighbours[1][0]) for u in rigid if len(u.atoms) == 2],
    )


def _units(start: Geometry) -> tuple[Neighbours, list[_StereoUnit]]:
    """Return each atom's neighbours, and the possible stereocentres and double bonds."""
    numbers = start.numbers.tolist()
    neighbours: Neighbours = [[] for _ in numbers]
    for atom, other in np.argwhere(connectivity(start) & covalent(start.numbers)).tolist():
        neighbours[atom].append(other)
    return neighbours, [*_centres(numbers, neighbours), *_chains(numbers, neighbours)]


def _rigid(start: Geometry, units: list[_StereoUnit]) -> list[_StereoUnit]:
    """Return the centres, and the chains whose double bonds cannot rotate."""
    double = rigid_double_bonds(start)
    return [u for u in units if all(frozenset(p) in double for p in itertools.pairwise(u.atoms))]


def _normalised(vectors: Floats) -> Floats:
    return np.asarray(vectors / np.sqrt((vectors * vectors).sum(axis=-1) + 1e-18)[..., None])


def _centres(numbers: list[int], neighbours: Neighbours) -> Iterator[_StereoUnit]:
    """Yield the atoms that cannot invert freely, unless two substituents are plainly equal."""
    for atom, own in enumerate(neighbours):
        z = numbers[atom]
        if len(own) == 3 and z == 7:
            is_stable = _cannot_invert(atom, numbers, neighbours)
        else:
            is_stable = len(own) == 4 or (len(own) == 3 and z in _PYRAMIDAL)
        ends = [numbers[other] for other in own if len(neighbours[other]) == 1]
        if z in _PYRAMIDAL:  # an acid's proton moves freely between its oxygens
            ends += [8 for a in own if numbers[a] == 8 and 1 in (numbers[b] for b in neighbours[a])]
        if is_stable and len(set(ends)) == len(ends):
            yield _StereoUnit((atom,), (tuple(own),))


def _cannot_invert(nitrogen: int, numbers: list[int], neighbours: Neighbours) -> bool:
    """Whether an amine is a bridgehead, or is in a ring of three with a heteroatom beside it."""
    own = neighbours[nitrogen]
    if any(second in neighbours[first] for first, second in itertools.combinations(own, 2)):
        return any(numbers[other] in (7, 8, 9, 17) for other in own)
    if any(len(neighbours[other]) == 1 for other in own):
        return False
    pairs = [(i, j) for i, around in enumerate(neighbours) for j in around if i < j]
    rings = [set(ring) for ring in Chem.GetSymmSSSR(skeleton(numbers, pairs))]
    small = [ring for ring in rings if nitrogen in ring and len(ring) <= _SMALL_RING]
    return any(len(a & b) > 2 and a | b >= set(own) for a, b in itertools.combinations(small, 2))


def _chains(numbers: list[int], neighbours: Neighbours) -> Iterator[_StereoUnit]:
    """Yield what may be a double bond or a cumulene. An imine's hydrogen changes sides freely."""

    def is_end(atom: int) -> bool:
        if numbers[atom] == 7 and len(neighbours[atom]) == 2:
            return all(numbers[other] != 1 for other in neighbours[atom])
        return numbers[atom] in (6, 7) and len(neighbours[atom]) == 3

    for first in filter(is_end, range(len(neighbours))):
        for second in neighbours[first]:
            chain = [first, second]
            while numbers[chain[-1]] == 6 and len(neighbours[chain[-1]]) == 2:
                chain += [other for other in neighbours[chain[-1]] if other != chain[-2]]
            last = chain[-1]
            cumulated_imine = len(chain) > 2 and 7 in (numbers[first], numbers[last])
            if first < last and is_end(last) and not cumulated_imine:
                ends = ((first, second), (last, chain[-2]))
                sides = tuple(
                    tuple(a for a in neighbours[end] if a != inner) for end, inner in ends
                )
                yield _StereoUnit(tuple(chain), sides)


def _symmetries(
    neighbours: Neighbours,
    before: Parities,
    after: Parities,
    ours: Sequence[int],
    theirs: Sequence[int],
    wanted: Sequence[int] = (),
) -> Iterator[dict[int, int] | None]:
    """Yield, for each step of a search over the graph's symmetries, None or one that keeps parity.

    `ours` and `theirs` colour the atoms, and a symmetry maps each atom to one of its colour. It
    places at least the units' and the `wanted` atoms, by individualisation and refinement.
    """
    ours, theirs = _refined(neighbours, ours, theirs)
    sizes = Counter(ours)
    if sizes != Counter(theirs):
        yield None
        return
    place = {colour: atom for atom, colour in enumerate(theirs)}
    image = {atom: place[colour] for atom, colour in enumerate(ours) if sizes[colour] == 1}
    units = {frozenset(unit.atoms): unit for unit in after}
    unplaced = []
    for unit, parity in before.items():
        if left := [a for a in itertools.chain(unit.atoms, *unit.neighbours) if a not in image]:
            unplaced += left
            continue
        swaps = sum(
            image[a] > image[b] for s in unit.neighbours for a, b in itertools.combinations(s, 2)
        )
        other = units.get(frozenset(image[atom] for atom in unit.atoms))
        if other is None or parity * after[other] * (-1) ** swaps < 0:
            yield None
            return
    unplaced += [atom for atom in wanted if atom not in image]
    yield None if unplaced else image
    for atom in unplaced[:1]:
        for target in (other for other, colour in enumerate(theirs) if colour == ours[atom]):
            marked = _marked(ours, atom), _marked(theirs, target)
            yield from _symmetries(neighbours, before, after, *marked, wanted)


def _marked(colours: Sequence[int], atom: int) -> list[int]:
    return [*colours[:atom], -1, *colours[atom + 1 :]]


def _refined(neighbours: Neighbours, *colourings: Sequence[int]) -> tuple[Sequence[int], ...]:
    """Apply colour refinement to several colourings at once, with shared names for the colours."""
    count = 0
    while True:
        names: dict[tuple[int, ...], int] = {}
        colourings = tuple(
            [
                names.setdefault((own, *sorted(colours[other] for other in around)), len(names))
                for own, around in zip(colours, neighbours, strict=True)
            ]
            for colours in colourings
        )
        if len(names) == count:
            return colourings
        count = len(names)
