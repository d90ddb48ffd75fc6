"""What the geometries of a scan show: which dihedrals were driven, and along what grid.

A driven coordinate is told from one that only follows it by its values, which lie on an even grid.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from ase.data import chemical_symbols
from scipy.sparse.csgraph import connected_components

from optbench.chem import internal
from optbench.conformer import Floats, Geometry, Ints
from optbench.datasets.group_keys import Dihedral, wrapped

# All of these are in degrees.
LEAST_TURN = 20.0  # of a dihedral whose values alone do not show that it was driven
_STRAIGHT = 178.0  # about a wider angle, a dihedral is not defined
_SAME = 0.9  # closer values are one point of the grid
_EXACT, _ON_GRID, _NEAR_GRID = 0.02, 0.3, 2.0  # by how much values may miss their grid
_RESTRAINED = 20.0  # by how much a restrained dihedral may miss its stated angle
_JUMP = 30.0  # a longer step may be a group that flips into another minimum
_WIDEST_STEP = 100.0  # the three minima of a rotor are further apart
_LEAD, _LEAD_IN_RING = 3.0, 1.2  # times as far as other bonds must a bond turn that has no grid
_PER_ANGSTROM = 100.0  # a bond that changes by 0.01 Å counts as an angle that changes by 1°
_MOST_PAIRED = 1000  # frames that are compared each with each


class Spacing(NamedTuple):
    """How one coordinate's values are spread over the frames, in degrees."""

    turn: float  # from the lowest value to the highest
    steady_turn: float  # the same, with each jump counted as a usual step
    points: int  # the number of distinct values
    step: float
    off_grid: float  # how far the values miss an even grid
    is_exact: bool  # they are round numbers or round steps apart, as only a constraint makes them

    def is_on_grid(self, within: float = _ON_GRID) -> bool:
        """Return whether the values lie on an even grid, or on round numbers."""
        return self.is_exact or self.off_grid < min(within, self.step / 10)

    @property
    def is_driven(self) -> bool:
        """Whether the grid is one that a person chose, and no even response to another dihedral."""
        return self.is_exact or (self.is_on_grid() and abs((self.step + 2.5) % 5 - 2.5) < 0.05)


@dataclass(frozen=True)
class Found:
    """The dihedrals that some frames scan. They are sure if a grid or stated angles show them."""

    dihedrals: tuple[Dihedral, ...]
    is_sure: bool


def spacing_of(values: Floats) -> Spacing:
    """Return how some angles are spread around the circle."""
    ordered = np.sort(values)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    gaps = np.roll(gaps, -gaps.argmax())[1:]  # in order, without the gap that the scan leaves
    steps = gaps[gaps > _SAME]
    turn, steady = float(gaps.sum()), float(gaps.clip(max=_JUMP).sum())
    if len(steps) < 2:
        return Spacing(turn, steady, len(steps) + 1, 0.0, 360.0, False)
    counts = np.round(gaps / np.median(steps[steps < 1.5 * steps.min()]))
    step = float(steps.sum() / counts.sum())
    off_grid = float(np.ptp(np.cumsum([0, *(gaps - step * counts)])) / 2)
    off_grid = off_grid if counts.sum() <= 2 * len(steps) else 360.0  # else most of it is missing
    is_round = off_grid < _EXACT and abs(2 * step - round(2 * step)) < _EXACT
    is_exact = turn > LEAST_TURN / 2 and (is_round or abs(values - values.round()).max() < _EXACT)
    return Spacing(turn, steady, len(steps) + 1, step, off_grid, bool(is_exact))


class ScanFrames:
    """The frames of one molecule, in one order of atoms, and the dihedrals that they may scan."""

    def __init__(self, frames: Sequence[Geometry]) -> None:
        self.numbers = frames[0].numbers
        self._positions = np.array([frame.positions for frame in frames])
        self._terms = terms = internal.InternalCoordinates(frames[0])
        self._propers = [*map(tuple, terms.torsions.tolist()), *self._across_lines()]
        impropers = [
            order
            for centre, *ends in terms.pyramids.tolist()
            for a, b, c in itertools.permutations(ends)
            for order in ((a, b, centre, c), (centre, a, b, c))
        ]
        candidates = [*self._propers, *impropers]
        self._values = dict(zip(candidates, self._measured(candidates), strict=True))
        self._varying = [each for each in candidates if np.ptp(self._values[each]) > 2 * _SAME]
        self.spacing = functools.cache(lambda dihedral: spacing_of(self.values(dihedral)))

    def _across_lines(self) -> Iterator[Dihedral]:
        """Yield the dihedrals about a linear chain, as in X–C–C≡C–C–Y."""
        onward = {(a, b): c for row in self._terms.lines.tolist() for a, b, c in (row, row[::-1])}
        around = [np.flatnonzero(row).tolist() for row in self._terms.bonded]
        for pair in onward:
            chain = list(pair)
            while (following := onward.get((chain[-2], chain[-1]))) not in (None, *chain):
                chain.append(following)
            if chain[0] < chain[-1] and pair[::-1] not in onward:
                for a, d in itertools.product(around[chain[0]], around[chain[-1]]):
                    if a != d and a not in chain and d not in chain:
                        yield a, chain[0], chain[-1], d

    def _measured(self, terms: Sequence[Sequence[int]] | Ints) -> Floats:
        """Return some distances, angles or dihedrals in each frame, as (terms, frames)."""
        rows, (frames, atoms, _) = np.array(terms, dtype=np.int64), self._positions.shape
        if not len(rows):
            return np.zeros((0, frames))
        measure = {2: internal.distances, 3: internal.angles, 4: internal.torsions}[rows.shape[1]]
        places = (rows[:, None] + atoms * np.arange(frames)[:, None]).reshape(-1, rows.shape[1])
        with np.errstate(all="ignore"):
            values = measure(self._positions.reshape(-1, 3), places)[0].reshape(len(rows), frames)
        return _PER_ANGSTROM * values if measure is internal.distances else np.degrees(values)

    def values(self, dihedral: Dihedral) -> Floats:
        """Return the dihedral of any four atoms in each frame."""
        if dihedral not in self._values:
            (self._values[dihedral],) = self._measured([dihedral])
        return self._values[dihedral]

    def is_bond(self, pair: tuple[int, int]) -> bool:
        """Return whether two atoms are bonded."""
        return bool(self._terms.bonded[pair])

    def symbol(self, atom: int) -> str:
        """Return an atom's element."""
        return str(chemical_symbols[self.numbers[atom]])

    def is_straight(self, dihedral: Dihedral) -> bool:
        """Return whether three of a dihedral's atoms lie on a line in some frame."""
        corners = self._measured([dihedral[:3], dihedral[1:]])
        return bool((abs(corners - 90) > _STRAIGHT - 90).any())

    def axis(self, dihedral: Dihedral) -> frozenset[int] | None:
        """Return the two atoms that a proper dihedral turns about, or an improper's central one."""
        bonded = self._terms.bonded
        if dihedral in self._propers or dihedral[::-1] in self._propers:
            return frozenset(dihedral[1:3])
        if centres := [atom for atom in dihedral if bonded[atom, list(dihedral)].sum() == 3]:
            return frozenset(centres[:1])
        is_chain = all(bonded[pair] for pair in itertools.pairwise(dihedral))
        return frozenset(dihedral[1:3]) if is_chain else None

    def miss(self, dihedral: Dihedral, angles: Floats) -> float:
        """Return how far a dihedral is from its stated angles, at most."""
        return float(abs(wrapped(self.values(dihedral) - angles)).max())

    def find(self, angles: Floats | None = None) -> Found | None:
        """Return the scanned dihedrals, given any stated angles as (frames, dihedrals)."""
        held: list[Dihedral] = []
        is_sure = True
        for column in () if angles is None else angles.T:
            if (match := self._matching(column, held)) is None:
                held = []
                break
            held, is_sure = [*held, *match.dihedrals], is_sure and match.is_sure
        if any(each in self._varying for each in held):
            return Found((*held, *self.further(held)), is_sure)
        if first := self._first_on_grid():
            # Of the many impropers, one may have a round step by chance.
            spacing = self.spacing(first)
            is_sure = spacing.is_driven if first in self._propers else spacing.is_exact
            return Found((first, *self.further([first])), is_sure)
        return Found((leading,), False) if (leading := self._leading()) else None

    def _matching(self, angles: Floats, taken: Sequence[Dihedral]) -> Found | None:
        """Return the dihedral whose values are some stated angles, about an axis not yet taken."""
        turn, axes = spacing_of(angles % 360).turn, set(map(self.axis, taken))
        free = (d for d in (self._varying if turn else self._propers) if self.axis(d) not in axes)
        misses = {each: self.miss(each, angles) for each in free}
        least = min(misses.values(), default=360.0)
        if least > (min(_RESTRAINED, turn / 4) if turn else _ON_GRID):
            return None
        alike = [each for each, miss in misses.items() if miss <= 2 * least + _EXACT]
        is_sure = len(alike) == 1 or least < _NEAR_GRID
        return Found((self._heaviest(alike),), is_sure and len({*map(self.axis, alike)}) == 1)

    def _heaviest(self, dihedrals: Sequence[Dihedral]) -> Dihedral:
        """Return the first dihedral with the heaviest ends. Proper dihedrals come first."""
        return max(dihedrals, key=lambda d: (d in self._propers, self.numbers[[d[0], d[3]]].sum()))

    def about(self, axis: frozenset[int] | None) -> Dihedral:
        """Return the dihedral about a bond that lies on a grid, or else has the heaviest ends."""
        alike = [each for each in self._propers if frozenset(each[1:3]) == axis]
        exact = [each for each in alike if self.spacing(each).is_exact]
        least = min(self.spacing(each).off_grid for each in alike)
        even = [each for each in alike if self.spacing(each).off_grid <= 2 * least + _EXACT]
        return self._heaviest(exact or (even if least < _SAME else alike))

    def _on_grids(self, within: float) -> Iterator[Dihedral]:
        """Yield the dihedrals that lie on a grid, the likeliest to have been driven first."""

        def rank(dihedral: Dihedral) -> tuple[object, ...]:
            spacing = self.spacing(dihedral)
            is_exact_proper = spacing.is_exact and dihedral in self._propers
            return not is_exact_proper, not spacing.is_exact, -spacing.turn

        for each in sorted(self._varying, key=rank):
            if each in self._propers and self.spacing(each).is_on_grid(within):
                yield self.about(self.axis(each))
            elif self.spacing(each).is_driven:
                yield each

    def _first_on_grid(self) -> Dihedral | None:
        """Return the likeliest dihedral on a grid, unless it follows one that turns further."""
        furthest = max((self.spacing(each).steady_turn for each in self._varying), default=0.0)
        for each in self._on_grids(_ON_GRID):
            if self.spacing(each).is_exact or self.spacing(each).turn > furthest / 2:
                return each
        return None

    def further(self, held: Sequence[Dihedral]) -> list[Dihedral]:
        """Return the dihedrals that lie on a grid of their own, besides some that are held."""
        found = list(held)
        for each in self._on_grids(_NEAR_GRID):
            spacing, axis = self.spacing(each), self.axis(each)
            if axis in map(self.axis, found):
                continue
            is_rotor = spacing.step > _WIDEST_STEP and not spacing.is_exact
            is_independent = not is_rotor and self._is_independent(self.values(each), found)
            is_long = spacing.points > 3 and spacing.turn >= LEAST_TURN
            if is_independent or (is_long and spacing.is_driven and not self._follows(each, found)):
                found.append(each)
        return found[len(held) :]

    def _is_independent(self, values: Floats, held: Sequence[Dihedral]) -> bool:
        """Return whether most frames have another with the same held angles and another value."""
        pairs = [
            abs(wrapped(own[:_MOST_PAIRED, None] - own[:_MOST_PAIRED]))
            for own in (values, *map(self.values, held))
        ]
        differs = (pairs[0] > 2 * _NEAR_GRID) & (np.max(pairs[1:], axis=0) < 2 * _NEAR_GRID)
        return bool(differs.any(axis=1).mean() > 2 / 3)

    def _follows(self, dihedral: Dihedral, held: Sequence[Dihedral]) -> bool:
        """Return whether a dihedral has to turn with a held one, through a ring or a pyramid."""
        axis, axes = self.axis(dihedral) or frozenset(), filter(None, map(self.axis, held))
        if len(axis) == 1 or any(len(other) == 1 and other < axis for other in axes):
            return True
        ring = self._ring_system(dihedral)
        return ring is not None and ring in map(self._ring_system, held)

    @functools.cached_property
    def _ring_systems(self) -> Ints:
        """Each atom's label, which only the atoms of one system of rings share."""
        in_ring = self._terms.bonded.copy()
        for b, c in self._terms.bonds.tolist():
            in_ring[b, c] = in_ring[c, b] = False
            labels = connected_components(in_ring)[1]
            in_ring[b, c] = in_ring[c, b] = labels[b] == labels[c]
        return np.asarray(connected_components(in_ring)[1])

    def _ring_system(self, dihedral: Dihedral) -> int | None:
        first, second = self._ring_systems[list(dihedral[1:3])].tolist()
        return int(first) if first == second else None

    def _leading(self) -> Dihedral | None:
        """Return a dihedral about the bond that turns far more than any other, if there is one."""
        propers = [each for each in self._varying if each in self._propers]
        for extent in ("steady_turn", "turn") if propers else ():
            turns = {each: getattr(self.spacing(each), extent) for each in propers}
            first = max(turns, key=turns.__getitem__)
            others = (each for each in propers if self.axis(each) != self.axis(first))
            leads = (
                turns[each] * (_LEAD_IN_RING if self._follows(each, [first]) else _LEAD)
                for each in others
                if turns[each] * _LEAD > turns[first]
            )
            if turns[first] >= max([LEAST_TURN, *leads]):
                return self.about(self.axis(first))
        return None

    def turning_alone(self, held: Sequence[Dihedral]) -> Dihedral | None:
        """Return a dihedral that takes even steps through frames in which the held ones rest."""

        def steps(dihedral: Dihedral) -> Floats:
            return wrapped(np.diff(self.values(dihedral)))

        rests = np.max([abs(steps(each)) for each in held], axis=0) < 2 * _NEAR_GRID
        axes = set(map(self.axis, held))
        for each in self._varying if rests.sum() > 1 else ():
            own = np.where(rests & (abs(steps(each)) > 4 * _NEAR_GRID), steps(each), np.nan)
            is_even = abs(np.diff(own)) < abs(own[1:]) / 2
            if each in self._propers and self.axis(each) not in axes and is_even.sum() > 1:
                return self.about(self.axis(each))
        return None

    def other_coordinate(self, held: Sequence[Dihedral]) -> tuple[int, ...] | None:
        """Return the atoms of a bond or an angle that was driven too, or in place of a dihedral."""
        for rows in (self._terms.bonds, self._terms.angles):
            for atoms, values in zip(rows.tolist(), self._measured(rows), strict=True):
                if np.ptp(values) < LEAST_TURN / 4:
                    continue
                spacing = spacing_of(values)
                if spacing.is_exact and (spacing.points > 3 or self._is_independent(values, held)):
                    return tuple(atoms)
        return None

    def runs(self) -> list[range]:
        """Return the frames of each scan, if these are scans about different bonds, end to end."""
        propers = [each for each in self._varying if each in self._propers]
        steps = wrapped(np.diff([self.values(each) for each in propers]))
        runs: list[range] = []
        axes, first = [], 0

        def longest(start: int) -> tuple[int, int]:
            """Return the dihedral with the most even steps from a frame on, and their number."""
            own = steps[:, start:]
            is_even = (abs(own - own[:, :1]) < 2 * _ON_GRID) & (abs(own[:, :1]) > 2 * _NEAR_GRID)
            lengths = is_even.cumprod(axis=1).sum(axis=1)
            best = int(np.argmax(lengths + abs(own[:, :1]).sum(axis=1) / 360))
            return best, int(lengths[best])

        while propers and first < len(self._positions) - 2:
            best, length = longest(first)
            if length < 3:
                return []
            is_full_turn = abs(steps[best, first]) * length > 360 - _NEAR_GRID
            if is_full_turn and longest(first + length)[1] >= 3:
                length -= 1  # the frame that repeats its first angle begins the next scan
            runs.append(range(first, first := first + length + 1))
            axes.append(self.axis(propers[best]))
        return runs if first == len(self._positions) and len(set(axes)) > 1 else []
