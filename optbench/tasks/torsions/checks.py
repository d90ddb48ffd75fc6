"""The checks of a run on relaxed scans: for spikes, and for a dihedral that was held wrongly."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from optbench.conformer import Conformer
from optbench.datasets.group_keys import dihedrals_of, group_of, wrapped
from optbench.errors import RecordError
from optbench.geomopt.optimizers import ESCAPE_SADDLES
from optbench.notices import Notice, notice
from optbench.tasks.energies import metrics as energies
from optbench.tasks.energies.angles import WIDEST_STEP, rows_along, scan_angles
from optbench.tasks.energies.metrics import FrameErrors
from optbench.tasks.sample import AssessedRun

_SPIKE_KCAL = 3.0


def unchecked_dihedrals(summary: AssessedRun) -> Iterator[Notice]:
    """Warn of scans whose frames belie the dihedral that release 0.5.0 held without a check."""
    if summary.run.versions.get("optbench") != "0.5.0":
        return
    from optbench.datasets.scan_dihedrals import choose_dihedrals

    def is_doubtful(scan: Sequence[Conformer]) -> bool:
        try:
            return bool(choose_dihedrals(scan, ()).doubts)
        except RecordError:
            return True

    scans = ([a.outcome.conformer for a in own] for own in energies.groups_of(summary.in_set_order))
    if names := [group_of(scan[0])[1] for scan in scans if is_doubtful(scan)]:
        yield notice("dihedral-unchecked", label=summary.label, scans=names)


def spikes(summary: AssessedRun) -> Iterator[Notice]:
    """Warn of frames that stand far above both neighbours, where the reference does not."""
    scans = energies.groups_of(summary.in_set_order)
    parts = ([each.part(FrameErrors) for each in scan] for scan in scans)
    found = list(dict.fromkeys(key for scan in parts for key in _spikes(scan)))
    if found:
        case = "escaped" if summary.run.protocol.options.get(ESCAPE_SADDLES) else ""
        yield notice("spikes", case=case, label=summary.label, ids=found, limit=_SPIKE_KCAL)


def _spikes(scan: Sequence[FrameErrors]) -> Iterator[str]:
    """Yield the ids of the frames whose energy and error both peak sharply."""
    frames = [frame for frame in scan if frame.relative_kcal is not None]
    dihedrals = dihedrals_of(frames[0].conformer) if frames else ()
    for varied in dihedrals:
        for row in rows_along([frame.conformer for frame in frames], dihedrals, varied):
            if len(row) >= 3:
                yield from _spikes_along([frames[place] for place in row], varied)


def _spikes_along(frames: Sequence[FrameErrors], atoms: Sequence[int]) -> Iterator[str]:
    """Yield the ids of the spikes among frames that differ in one dihedral."""
    angles = np.array(scan_angles([frame.conformer for frame in frames], atoms))
    order = np.argsort(angles, kind="stable")
    own, reference = np.array([(f.relative_kcal, f.reference_kcal) for f in frames]).T
    is_spike = np.ones(len(frames), bool)
    for beside in (np.roll(order, 1), np.roll(order, -1)):
        step = abs(wrapped(angles[order] - angles[beside]))
        rise = own[order] - own[beside]
        excess = rise - (reference[order] - reference[beside])
        is_spike &= (step < WIDEST_STEP) & (rise > 0) & (excess > _SPIKE_KCAL)
    yield from (frames[place].conformer.id for place in order[is_spike])
