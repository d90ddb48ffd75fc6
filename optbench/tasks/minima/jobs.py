"""What a worker measures at the end of a relaxation from a minimum."""

from __future__ import annotations

from dataclasses import replace

from optbench.conformer import Conformer
from optbench.records import Relaxation
from optbench.workers.worker import loading


def measure_drift(conformer: Conformer, relaxation: Relaxation) -> Relaxation:
    """Add the TFD and the errors of bonds, angles and torsions, if no bond has changed."""
    with loading():
        from optbench.chem.kinds import deviations, tfd

    start, end = conformer.start, relaxation.positions
    if end is None or relaxation.bonds_changed:
        return relaxation
    return replace(relaxation, tfd=tfd(start, end), deviations=deviations(start, end))
