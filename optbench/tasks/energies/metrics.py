"""The errors of relative energies, in kcal/mol.

A group is the frames of one scan, or else the conformers of one molecule. Its zero is the frame of
lowest reference energy. With E the calculator's energy and R the reference:

    relative error   (E - E of the zero) - (R - R of the zero)
    own-zero error   (E - lowest E) - (R - lowest R), as Behara et al. have it
    barrier error    (highest E - lowest E) - (highest R - lowest R), of a scan
    R², Spearman     the squared Pearson and the rank correlation of E with R, in a group
    pick cost        R of the conformer of lowest E - R of the zero
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optbench.conformer import Conformer, Floats
from optbench.datasets.group_keys import group_of
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Column, Declarations
from optbench.tasks.minima import metrics as minima
from optbench.tasks.minima.conformer_energies import TIE
from optbench.tasks.relaxation import metrics as relaxation
from optbench.units import KCAL_PER_MOL

FEWEST_TO_CORRELATE = 3
_FLAT_KCAL = 1e-9  # energies that span less are all the same
_TIE_KCAL = TIE / KCAL_PER_MOL


@dataclass(frozen=True)
class SinglePoint:
    """The calculator's energy of a frame, in eV. Exactly one of `energy` and `failure` is set."""

    energy: float | None
    failure: str | None = None
    raised: bool = False  # `failure` is an error in outside code, which the next run tries again
    seconds: float = 0.0


@dataclass(slots=True)
class FrameErrors:
    """What the definitions say of one frame. None stands for unknown or undefined."""

    conformer: Conformer
    covered: bool | None = None  # the calculator gave it an energy that counts
    energy: float | None = None  # in eV, if it is covered
    failed: bool = False
    raised: bool = False
    seconds: float | None = None
    reference_kcal: float = 0.0  # above the zero
    relative_kcal: float | None = None  # the calculator's, above the zero
    error_kcal: float | None = None
    own_zero_error_kcal: float | None = None
    is_alone: bool = False  # its group has no other frame
    lacks_zero: bool = False  # it is covered, and its group's zero is not
    # The zero holds the figures of its whole group.
    barrier_error_kcal: float | None = None
    pick_cost_kcal: float | None = None  # of conformers, and not of scans
    r2: float | None = None
    spearman: float | None = None
    is_reversed: bool = False  # the correlation that `r2` squares is negative
    is_flat: bool = False  # the calculator gives every frame one energy, and the reference does not


def groups_of(assessments: Sequence[Assessment]) -> list[list[Assessment]]:
    """Return the frames of each group, in the order in which they come."""
    groups = defaultdict(list)
    for each in assessments:
        groups[group_of(each.outcome.conformer)].append(each)
    return list(groups.values())


def compare_frames(frames: Sequence[FrameErrors]) -> None:
    """Fill in the figures that set the frames of one group beside each other."""
    zero = min(frames, key=lambda frame: (frame.conformer.energy, frame.conformer.id))
    for frame in frames:
        frame.reference_kcal = _kcal(frame.conformer.energy, zero.conformer.energy)
        frame.is_alone = len(frames) == 1
        frame.lacks_zero = bool(frame.covered) and zero.covered is False
    covered = [frame for frame in frames if frame.covered]
    if zero.covered:
        for frame in covered:
            frame.relative_kcal = _kcal(frame.energy, zero.energy)
            if frame is not zero:
                frame.error_kcal = frame.relative_kcal - frame.reference_kcal
    if len(covered) < 2 or any(frame.covered is None for frame in frames):
        return
    own = np.array([_kcal(frame.energy, covered[0].energy) for frame in covered])
    reference = np.array([frame.reference_kcal for frame in covered])
    if zero.covered:
        for frame, error in zip(covered, (own - own.min() - reference).tolist(), strict=True):
            frame.own_zero_error_kcal = error
    if len(covered) == len(frames) and group_of(zero.conformer)[0]:
        zero.barrier_error_kcal = float(np.ptp(own) - np.ptp(reference))
    if not group_of(zero.conformer)[0] and reference.max() > _TIE_KCAL:
        # Among equal energies the worst pick counts, so that a constant gains nothing.
        zero.pick_cost_kcal = float(reference[own <= own.min() + _FLAT_KCAL].max())
    if np.ptp(reference) > _FLAT_KCAL:
        zero.is_flat = bool(np.ptp(own) <= _FLAT_KCAL)
        if len(covered) >= FEWEST_TO_CORRELATE:
            pearson = 0.0 if zero.is_flat else _pearson(own, reference)
            zero.r2, zero.is_reversed = pearson**2, pearson < 0
            zero.spearman = 0.0 if zero.is_flat else _pearson(_ranks(own), _ranks(reference))


def _kcal(energy: float | None, zero: float | None) -> float:
    assert energy is not None and zero is not None
    return (energy - zero) / KCAL_PER_MOL


def _pearson(first: Floats, second: Floats) -> float:
    x, y = ((values - values.mean()) / np.ptp(values) for values in (first, second))
    return float(np.clip(x @ y / np.sqrt((x @ x) * (y @ y)), -1, 1))


def _ranks(values: Floats) -> Floats:
    """Return each value's rank. Equal values share the mean of their ranks."""
    _, places, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray((counts.cumsum() - (counts - 1) / 2)[places])


def _size(error: float | None) -> float | None:
    return error and abs(error)


DECLARED = Declarations(FrameErrors)

MAE = DECLARED.metric(
    "relative_mae_kcal",
    "mean",
    lambda f: _size(f.error_kcal),
    Column("MAE", "kcal/mol", 2),
    tolerance=0.02,
    ranks_on_equal_terms=True,
)
RMSE = DECLARED.metric(
    "relative_rmse_kcal",
    "rms",
    lambda f: _size(f.error_kcal),
    Column("RMSE", "kcal/mol", 2),
    tolerance=0.05,
)
RMSE_OWN_ZERO = DECLARED.metric(
    "rmse_own_zero_kcal",
    "rms",
    lambda f: _size(f.own_zero_error_kcal),
    Column("own-zero RMSE", "kcal/mol", 3),
)
BARRIER = DECLARED.metric(
    "barrier_mae_kcal",
    "mean",
    lambda f: _size(f.barrier_error_kcal),
    Column("barrier MAE", "kcal/mol", 2),
    tolerance=0.1,
)
R2 = DECLARED.metric(
    "r2_median",
    "median",
    lambda f: f.r2,
    Column("R²", "median", 3),
    higher_is_better=True,
    tolerance=0.02,
)
SPEARMAN = DECLARED.metric(
    "spearman_median",
    "median",
    lambda f: f.spearman,
    Column("Spearman", "median", 3),
    higher_is_better=True,
)
PCT_LOWEST_PICKED = DECLARED.metric(
    "pct_lowest_picked",
    "share",
    lambda f: None if f.pick_cost_kcal is None else f.pick_cost_kcal <= _TIE_KCAL,
    Column("lowest picked", "%", 1),
    higher_is_better=True,
)
PICK_COST = DECLARED.metric(
    "pick_cost_kcal", "mean", lambda f: f.pick_cost_kcal, Column("pick's cost", "kcal/mol", 2)
)
PCT_COVERED = DECLARED.share(minima.PCT_COVERED, lambda f: f.covered)
SECONDS = DECLARED.share(relaxation.SECONDS, lambda f: f.seconds if f.covered else None)

N_COVERED = DECLARED.share(minima.N_COVERED, lambda f: f.covered)
N_FAILED = DECLARED.share(relaxation.N_FAILED, lambda f: f.failed)
N_RAISED = DECLARED.share(relaxation.N_RAISED, lambda f: f.raised)
N_RELATIVE = DECLARED.count("n_relative", lambda f: f.error_kcal is not None)
N_ALONE = DECLARED.count("n_relative_alone", lambda f: f.is_alone)
N_NO_ZERO = DECLARED.count("n_relative_no_zero", lambda f: f.lacks_zero)
N_CORRELATED = DECLARED.count("n_correlated", lambda f: f.r2 is not None)

EACH_REFERENCE = DECLARED.share(minima.EACH_REFERENCE, lambda f: f.reference_kcal)
EACH_ENERGY = DECLARED.share(minima.EACH_ENERGY, lambda f: f.relative_kcal)
EACH_ERROR = DECLARED.figure(
    "relative_error_kcal", lambda f: f.error_kcal, Column("error", "kcal/mol", 2), is_exported=False
)
