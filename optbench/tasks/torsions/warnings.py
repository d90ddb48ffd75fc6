"""The warnings of a run on relaxed scans."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from optbench.datasets.group_keys import dihedral_of
from optbench.tasks.energies import metrics as energies
from optbench.tasks.energies.angles import scan_angles
from optbench.tasks.energies.metrics import FrameErrors
from optbench.tasks.summary import RunSummary
from optbench.tasks.torsions import metrics
from optbench.wording import counted, first_few

_SPIKE_KCAL = 3.0
_WIDEST_STEP = 35.0  # degrees: frames further apart are no neighbours


def not_moved(summary: RunSummary) -> Iterator[str]:
    """Warn if most frames were not relaxed at all."""
    still = summary.count(metrics.N_NOT_MOVED)
    if 2 * still > summary.count(energies.N_COVERED):
        yield (
            f"{summary.label} took no step on {still:,} of {len(summary):,} frames, so its "
            "profiles are not relaxed, and its RMSD says nothing. Check --steps and --fmax."
        )


def spikes(summary: RunSummary) -> Iterator[str]:
    """Warn of frames that stand far above both neighbours, where the reference does not."""
    scans = energies.groups_of(summary.in_set_order)
    found = [key for scan in scans for key in _spikes([each.part(FrameErrors) for each in scan])]
    if found:
        yield (
            f"{summary.label} puts {counted(len(found), 'frame')} over {_SPIKE_KCAL:g} kcal/mol "
            f"further above both neighbours than the reference does ({first_few(found)}). A "
            "relaxation may have stopped on a saddle point or in another minimum there, which "
            "adds to the errors. The HTML page draws these scans."
        )


def _spikes(scan: Sequence[FrameErrors]) -> Iterator[str]:
    """Yield the ids of the frames whose energy and error both peak sharply."""
    frames = [frame for frame in scan if frame.relative_kcal is not None]
    if len(frames) < 3 or not (atoms := dihedral_of(frames[0].conformer)):
        return
    angles = np.array(scan_angles([frame.conformer for frame in frames], atoms))
    order = np.argsort(angles, kind="stable")
    own, reference = np.array([(f.relative_kcal, f.reference_kcal) for f in frames]).T
    is_spike = np.ones(len(frames), bool)
    for beside in (np.roll(order, 1), np.roll(order, -1)):
        step = abs((angles[order] - angles[beside] + 180) % 360 - 180)
        rise = own[order] - own[beside]
        excess = rise - (reference[order] - reference[beside])
        is_spike &= (step < _WIDEST_STEP) & (rise > 0) & (excess > _SPIKE_KCAL)
    yield from (frames[place].conformer.id for place in order[is_spike])
