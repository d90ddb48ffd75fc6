"""How a calculator ranks the conformers of one molecule, beside DFT.

    ΔΔE = (E_calc - E_calc of the zero) - (E_DFT - E_DFT of the zero)

The zero is the molecule's conformer of lowest DFT energy, and E_calc is taken after relaxation.

If the zero fails or changes, its molecule has no ΔΔE: another zero would give another quantity,
which could not be paired with other runs'.
"""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from optbench.conformer import Floats
from optbench.records import Outcome
from optbench.tasks.minima.metrics import Drift
from optbench.tasks.relaxation.metrics import SAME_RMSD
from optbench.units import KCAL_PER_MOL

TIE = 0.01 * KCAL_PER_MOL  # conformers this near in energy are equally low
SAME_ENERGY = 0.05 * KCAL_PER_MOL  # of two geometries that are one conformer
_MOST_PAIRED = 30  # conformers of which every pair is superposed at once


def compare_conformers(outcomes: Sequence[Outcome], drifts: Sequence[Drift]) -> None:
    """Fill in the drifts' figures that set a conformer beside others."""
    molecules = defaultdict(list)
    for outcome, drift in zip(outcomes, drifts, strict=True):
        molecules[outcome.conformer.molecule].append((outcome, drift))
    for members in molecules.values():
        known = [pair for pair in members if pair[0].conformer.energy is not None]
        for outcome, drift in members:
            if len(members) == 1:
                drift.no_dde = "alone"
            elif len(known) < 2 or outcome.conformer.energy is None:
                drift.no_dde = "no energy"
        if len(known) > 1:
            _compare(sorted(known, key=lambda pair: (_dft(pair[0]), pair[0].conformer.id)))


def _compare(members: list[tuple[Outcome, Drift]]) -> None:
    (zero, first), *others = members
    for outcome, drift in members:
        drift.reference_kcal = (_dft(outcome) - _dft(zero)) / KCAL_PER_MOL
    if not first.covered:
        for _, drift in others:
            drift.no_dde = "no zero" if drift.covered and first.covered is False else None
        return
    kept = [(outcome, drift) for outcome, drift in others if drift.covered]
    first.relative_kcal = 0.0
    for outcome, drift in kept:
        own, dft = _own(outcome) - _own(zero), _dft(outcome) - _dft(zero)
        drift.relative_kcal = own / KCAL_PER_MOL
        drift.dde_kcal = (own - dft) / KCAL_PER_MOL
    ranked = [zero, *(outcome for outcome, _ in kept)]
    starts, ends = _Geometries(ranked, at_end=False), _Geometries(ranked, at_end=True)
    # A conformer that the set holds twice can be neither merged nor kept apart.
    distinct = [
        place for place, twice in enumerate(starts.repeats(range(len(ranked)))) if not twice
    ]
    for place, merged in zip(distinct, ends.repeats(distinct), strict=True):
        if place:
            kept[place - 1][1].merged = merged
    if kept and all(drift.covered is not None for _, drift in others):
        first.lowest_kept = _keeps_lowest(ranked, ends)


def _keeps_lowest(ranked: list[Outcome], ends: _Geometries) -> bool | None:
    """Return whether the calculator puts DFT's lowest conformer below the others.

    A tie is no ranking, unless the two ended as one conformer or DFT can hardly tell them apart.
    """
    dft, own = list(map(_dft, ranked)), list(map(_own, ranked))
    higher = [place for place, energy in enumerate(dft) if energy > dft[0] + TIE]
    if not higher:
        return None
    best = min(range(higher[0]), key=own.__getitem__)
    return all(
        own[other] > own[best] + TIE
        or (
            own[other] >= own[best] - TIE
            and (dft[other] < dft[0] + SAME_ENERGY or ends.are_same(other, best))
        )
        for other in higher
    )


class _Geometries:
    """The starts or the ends of one molecule's conformers, and which are one conformer."""

    def __init__(self, outcomes: Sequence[Outcome], *, at_end: bool) -> None:
        self._energies = list(map(_own if at_end else _dft, outcomes))
        self._references = list(map(_dft, outcomes))
        self._starts = [outcome.conformer.start for outcome in outcomes]
        self._positions = [_end(o) if at_end else o.conformer.start.positions for o in outcomes]

    @functools.cached_property
    def _upper_bounds(self) -> Floats | None:
        from optbench.chem.matching import rmsd_upper_bounds

        few = len(self._starts) <= _MOST_PAIRED
        return rmsd_upper_bounds(self._starts, self._positions) if few else None

    def are_same(self, one: int, other: int) -> bool:
        """Return whether two of the geometries, given by their places, are one conformer."""
        if not abs(self._energies[one] - self._energies[other]) < SAME_ENERGY:
            return False
        from optbench.chem.matching import are_rotamers, is_within

        first, second = ((self._starts[place], self._positions[place]) for place in (one, other))
        is_near = self._upper_bounds is not None and self._upper_bounds[one, other] < SAME_RMSD
        if (is_near or is_within(SAME_RMSD, *first, *second)) and not are_rotamers(*first, *second):
            return True
        # A set may hold one of two mirror images, and a relaxation end on the other.
        began_apart = abs(self._references[one] - self._references[other]) >= SAME_ENERGY
        image = second[0], -second[1]
        return (
            began_apart
            and is_within(SAME_RMSD, *first, *image)
            and not are_rotamers(*first, *image)
        )

    def repeats(self, among: Iterable[int]) -> Iterator[bool]:
        """Return for each geometry whether it repeats an earlier conformer."""
        bins: dict[int, list[int]] = defaultdict(list)  # by energy, so that few are compared
        for place in among:
            own = math.floor(self._energies[place] / SAME_ENERGY)
            near = (each for step in (0, -1, 1) for each in bins.get(own + step, ()))
            if not (is_repeat := any(self.are_same(place, other) for other in near)):
                bins[own].append(place)
            yield is_repeat


def _end(outcome: Outcome) -> Floats:
    assert outcome.relaxation is not None and outcome.relaxation.positions is not None
    return outcome.relaxation.positions


def _dft(outcome: Outcome) -> float:
    assert outcome.conformer.energy is not None
    return outcome.conformer.energy


def _own(outcome: Outcome) -> float:
    assert outcome.relaxation is not None and outcome.relaxation.energy is not None
    return outcome.relaxation.energy
