"""The angles of a scan's frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optbench.conformer import Conformer


def scan_angles(frames: Sequence[Conformer], atoms: Sequence[int]) -> list[float]:
    """Return the frames' dihedrals in degrees. Those of part of a turn run on past 180°."""
    from optbench.chem import internal

    rows = np.array([atoms])
    angles = np.degrees([internal.torsions(each.start.positions, rows)[0][0] for each in frames])
    angles = np.where(angles < -179.5, angles + 360, angles)
    ordered = np.sort(angles)
    gaps = np.diff(ordered, append=ordered[0] + 360)
    if gaps.max() > 1.5 * gaps[-1]:
        angles = np.where(angles <= ordered[gaps.argmax()], angles + 360, angles)
    return list(angles.tolist())
