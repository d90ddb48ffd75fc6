"""The angles of a scan's frames."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optbench.conformer import Conformer
from optbench.datasets.group_keys import Dihedral, Dihedrals, wrapped

_SAME_ROW = 3.0  # degrees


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


def rows_along(
    frames: Sequence[Conformer], dihedrals: Dihedrals, varied: Dihedral
) -> list[list[int]]:
    """Return the places of the frames in each row of a grid, along which one dihedral varies."""
    others = [scan_angles(frames, each) for each in dihedrals if each != varied]
    fixed = np.reshape(others, (len(others), len(frames))).T
    rows: list[list[int]] = []
    left = np.arange(len(frames))
    while len(left):
        is_alike = (abs(wrapped(fixed[left] - fixed[left[0]])) < _SAME_ROW).all(axis=1)
        rows.append(left[is_alike].tolist())
        left = left[~is_alike]
    return rows
