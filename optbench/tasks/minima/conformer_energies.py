"""How a calculator ranks the conformers of one molecule, beside DFT.

    ΔΔE = (E_calc - E_calc of the zero) - (E_DFT - E_DFT of the zero)

The zero is the molecule's conformer of lowest DFT energy, and E_calc is taken after relaxation.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence

from optbench.conformer import Floats, Geometry
from optbench.records import Outcome
from optbench.tasks.minima.metrics import Drift
from optbench.tasks.relaxation.metrics import SAME_RMSD
from optbench.units import KCAL_PER_MOL

TIE = 0.01 * KCAL_PER_MOL  # conformers this near in energy are equally low
SAME_ENERGY = 0.05 * KCAL_PER_MOL  # of two geometries that are one conformer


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
    if not first.covered:
        for _, drift in others:
            drift.no_dde = "no zero" if drift.covered and first.covered is False else None
        return
    kept = [(outcome, drift) for outcome, drift in others if drift.covered]
    for outcome, drift in kept:
        own, dft = _own(outcome) - _own(zero), _dft(outcome) - _dft(zero)
        drift.dde_kcal = (own - dft) / KCAL_PER_MOL
    ranked = [zero, *(outcome for outcome, _ in kept)]
    for (_, drift), merged in zip(kept, _merged_flags(ranked), strict=True):
        drift.merged = merged
    if kept and all(drift.covered is not None for _, drift in others):
        first.lowest_kept = _keeps_lowest(ranked)


def _keeps_lowest(ranked: list[Outcome]) -> bool | None:
    """Return whether the calculator puts DFT's lowest conformer below the others.

    A tie is no ranking, unless the two ended as one conformer or DFT can hardly tell them apart.
    """
    zero = _dft(ranked[0])
    best = min((outcome for outcome in ranked if _dft(outcome) <= zero + TIE), key=_own)
    higher = [outcome for outcome in ranked if _dft(outcome) > zero + TIE]
    if not higher:
        return None
    return all(
        _own(other) > _own(best) + TIE
        or (
            _own(other) >= _own(best) - TIE
            and (_dft(other) < zero + SAME_ENERGY or _DistinctGeometries(True, best).seen(other))
        )
        for other in higher
    )


def _merged_flags(ranked: list[Outcome]) -> Iterator[bool | None]:
    """Say of each but the first whether it ends where one before it does.

    One that the set holds twice has no answer.
    """
    starts, ends = (_DistinctGeometries(at_end, ranked[0]) for at_end in (False, True))
    for outcome in ranked[1:]:
        yield None if starts.seen(outcome) else ends.seen(outcome)


class _DistinctGeometries:
    """Distinct geometries of one molecule, filed by energy so that few are compared."""

    def __init__(self, at_end: bool, first: Outcome) -> None:
        self._at_end, self._energy = at_end, _own if at_end else _dft
        self._bins: dict[int, list[Outcome]] = defaultdict(list)
        self.seen(first)

    def seen(self, outcome: Outcome) -> bool:
        """Return whether the geometry has been seen before, and keep it if not."""
        from optbench.chem.matching import rmsd_between

        energy = self._energy(outcome)
        own = math.floor(energy / SAME_ENERGY)
        for other in (each for near in (own, own - 1, own + 1) for each in self._bins[near]):
            close = abs(self._energy(other) - energy) < SAME_ENERGY
            if close and rmsd_between(*self._placed(outcome), *self._placed(other)) < SAME_RMSD:
                return True
        self._bins[own].append(outcome)
        return False

    def _placed(self, outcome: Outcome) -> tuple[Geometry, Floats]:
        start, relaxation = outcome.conformer.start, outcome.relaxation
        assert relaxation is not None and relaxation.positions is not None
        return start, relaxation.positions if self._at_end else start.positions


def _dft(outcome: Outcome) -> float:
    assert outcome.conformer.energy is not None
    return outcome.conformer.energy


def _own(outcome: Outcome) -> float:
    assert outcome.relaxation is not None and outcome.relaxation.energy is not None
    return outcome.relaxation.energy
