"""The warnings and notes of a run on relative energies."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Sequence

from optbench.datasets.group_keys import group_of
from optbench.tasks.energies import metrics
from optbench.tasks.energies.metrics import FrameErrors
from optbench.tasks.summary import Group, RunSummary
from optbench.wording import counted, first_few


def of_run(summary: RunSummary) -> Iterator[str]:
    """Warn of frames that the figures leave out, and of energies that are flat or reversed."""
    frames = [each.part(FrameErrors) for each in summary.in_set_order]
    if lost := sum(frame.covered is False for frame in frames):
        yield (
            f"{summary.label} does not cover {lost:,} of {counted(len(frames), 'frame')}, and its "
            "figures leave those out."
        )
    if raised := summary.count(metrics.N_RAISED):
        yield (
            f"{summary.label} raised an error on {counted(raised, 'frame')} "
            f"({summary.named(metrics.N_RAISED)}). The same command tries them again."
        )
    flat = [group_of(frame.conformer)[1] for frame in frames if frame.is_flat]
    if flat and 2 * len(flat) > summary.count(metrics.N_CORRELATED):
        yield (
            f"{summary.label} gives one energy to every frame of {first_few(flat)}. Check that its "
            "energy depends on the positions, and is not rounded."
        )
    yield from _reversed_groups(summary.label, frames)


def _reversed_groups(label: str, frames: Sequence[FrameErrors]) -> Iterator[str]:
    """Warn of groups with a negative correlation, whose sign R² loses."""
    zeros = [frame for frame in frames if frame.r2 is not None]
    if names := [group_of(zero.conformer)[1] for zero in zeros if zero.is_reversed]:
        median = statistics.median(0.0 if zero.is_reversed else zero.r2 or 0.0 for zero in zeros)
        yield (
            f"{label} has a negative correlation with the reference in {len(names):,} of "
            f"{counted(len(zeros), 'group')} ({first_few(names)}), which R² counts as agreement. "
            f"With those as 0, the median R² is {median:.3f}."
        )


def of_baseline(summary: RunSummary) -> Iterator[str]:
    """Warn if a baseline has no error that a check could hold a calculator to."""
    if not summary.count(metrics.N_RELATIVE):
        yield "the baseline holds no relative energy, so it cannot show a loss of accuracy."


def remarks(summary: RunSummary) -> Iterator[str]:
    """Say which covered frames have no error."""
    if number := summary.count(metrics.N_NO_ZERO):
        yield f"no error for {counted(number, 'frame')} whose group's zero is not covered"


def notes(group: Group) -> Iterator[str]:
    """Name the groups of one, and say how runs that cover different frames are ranked."""
    first = group.runs[0]
    if number := first.count(metrics.N_ALONE):
        yield (
            f"No relative energy for {counted(number, 'frame')} with no other in its group: "
            f"{first.named(metrics.N_ALONE)}."
        )
    if len({tuple(summary.counted(metrics.N_RELATIVE)) for summary in group.runs}) > 1:
        yield (
            "Each row is over the frames that it covers. In the ranking by MAE, a frame that a "
            "calculator lacks counts as the worst that any has for it. The paired differences are "
            "over the frames that both cover."
        )
