"""What a run on a set of minima says of each conformer, beside the others of its molecule.

    ΔΔE = (E_calc - E_calc of the zero) - (E_DFT - E_DFT of the zero)

The zero is the molecule's conformer of lowest DFT energy, and E_calc is taken after relaxation.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from optbench.conformer import Conformer, Floats, Geometry
from optbench.records import Outcome, Relaxation
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

TIE = 0.01 * KCAL_PER_MOL  # conformers this near in energy are equally low
SAME_ENERGY, SAME_RMSD = 0.05 * KCAL_PER_MOL, 0.1  # of two geometries that are one conformer
LARGEST_FORCE = 3e-3 * HARTREE / BOHR  # at a minimum: above Gaussian's loosest threshold


@dataclass(slots=True)
class Drift:
    """None stands for unknown or undefined."""

    covered: bool | None = None  # it was relaxed, and is still the same molecule
    tfd: float | None = None
    bond_rms: float | None = None  # Å
    angle_rms: float | None = None  # degrees
    torsion_rms: float | None = None
    dde_kcal: float | None = None
    no_dde: str | None = None  # why there is none: "alone", "no energy" or "no zero"
    lowest_kept: bool | None = None  # of the zero: it is the calculator's lowest too
    merged: bool | None = None  # of the others: it fell into a conformer that DFT puts lower


def drift_of(relaxation: Relaxation) -> Drift:
    """Return what a conformer's own relaxation shows."""
    if relaxation.failure or relaxation.bonds_changed or relaxation.stereo_changed:
        return Drift(False)
    totals = totals_of(relaxation)
    rms = {term: math.sqrt(squares / count) for term, (count, *_, squares) in totals.items()}
    angle, torsion = (rms.get(term) and math.degrees(rms[term]) for term in ("angle", "torsion"))
    return Drift(True, relaxation.tfd, rms.get("bond"), angle, torsion)


def totals_of(relaxation: Relaxation) -> dict[str, list[float]]:
    """Return a relaxation's `deviations`, summed over all bonds, all angles and all torsions."""
    rows = defaultdict(list)
    for name, sums in relaxation.deviations.items():
        rows[name.partition(" ")[0]].append(sums)
    return {term: list(map(sum, zip(*own, strict=True))) for term, own in rows.items()}


def is_strained(conformer: Conformer) -> bool:
    """Whether the stored forces show that a supposed minimum is none."""
    forces = conformer.forces if conformer.is_minimum else None
    return forces is not None and bool(np.linalg.norm(forces, axis=1).max() > LARGEST_FORCE)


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
    for (_, drift), merged in zip(kept, _mergers(ranked), strict=True):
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
            and (_dft(other) < zero + SAME_ENERGY or _Shelf(True, best).holds(other))
        )
        for other in higher
    )


def _mergers(ranked: list[Outcome]) -> Iterator[bool | None]:
    """Say of each but the first whether it ends where one before it does.

    One that the set holds twice has no answer.
    """
    starts, ends = (_Shelf(at_end, ranked[0]) for at_end in (False, True))
    for outcome in ranked[1:]:
        yield None if starts.holds(outcome) else ends.holds(outcome)


class _Shelf:
    """Distinct geometries of one molecule, filed by energy so that few are compared."""

    def __init__(self, at_end: bool, first: Outcome) -> None:
        self._at_end, self._energy = at_end, _own if at_end else _dft
        self._bins: dict[int, list[Outcome]] = defaultdict(list)
        self.holds(first)

    def holds(self, outcome: Outcome) -> bool:
        """Return whether the geometry is here, and add it if not."""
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
