"""The angles of a scan's frames."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from optbench.conformer import Conformer, Floats
from optbench.datasets.group_keys import Dihedral, Dihedrals, dihedrals_of, wrapped

WIDEST_STEP = 35.0  # degrees: frames further apart are no neighbours
_SAME_ROW = 3.0  # degrees
_JUMP = 60.0  # degrees. A nitrogen that inverts turns its other substituent by about 120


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


def jumps_at_top(frames: Sequence[Conformer]) -> bool:
    """Return whether a scan passes from one valley to another beside its highest frame.

    Another dihedral about the scanned bond then turns far more than the held one does, and no frame
    lies on the ridge between the two.
    """
    from optbench.chem import internal
    from optbench.chem.connectivity import connectivity

    top = max(frames, key=lambda frame: frame.energy or 0.0)
    if len(dihedrals := dihedrals_of(top)) != 1:
        return False
    bonded, (_, one, other, _) = connectivity(top.start), dihedrals[0]
    ends = itertools.product(*(np.flatnonzero(bonded[atom]).tolist() for atom in (one, other)))
    about: list[Dihedral] = [(a, one, other, d) for a, d in ends if len({a, one, other, d}) == 4]
    if dihedrals[0] not in about or not bonded[one, other]:  # improper, or across a triple bond
        return False
    before, rows = top.start.positions, np.array(about)
    turns: Floats = np.degrees(
        [internal.changes(before, each.start.positions, rows) for each in frames]
    )
    held = turns[:, about.index(dihedrals[0]), None]
    return bool(((abs(held) < WIDEST_STEP) & (abs(wrapped(turns - held)) > _JUMP)).any())
