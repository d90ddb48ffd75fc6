"""The dihedral of a torsion scan: checking a stated one, and finding one from the frames."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from optbench.chem import internal
from optbench.chem.connectivity import connectivity
from optbench.chem.molecule import atom_label
from optbench.conformer import Floats, Geometry
from optbench.datasets.group_keys import Dihedral, written

_STRAIGHT = 178.0  # degrees; about a wider angle, a dihedral is not defined
_OFF_GRID = 0.3  # degrees by which a scanned dihedral may miss its grid
_LEAST_STEP = 2.0  # degrees
_LEAST_TURN = 20.0  # degrees, of a dihedral that is scanned in uneven steps
_LEAD = 3.0  # times as far as any other bond must such a dihedral turn


def dihedral_problem(frames: Sequence[Geometry], atoms: Dihedral) -> str | None:
    """Say why four atoms are no dihedral of a scan's frames, if they are none."""
    first = frames[0]
    bonded = connectivity(first)
    for pair in itertools.pairwise(atoms):
        if not bonded[pair]:
            lower = [atom - 1 for atom in atoms]
            from_1 = min(lower) >= 0 and all(bonded[p] for p in itertools.pairwise(lower))
            names = " and ".join(
                f"{a} ({atom_label(first.numbers, a).rstrip('0123456789')})" for a in pair
            )
            advice = f'; counted from 1 it would be, so write "{written(tuple(lower))}"'
            return (
                f'its dihedral "{written(atoms)}" is not bonded: there is no bond between atoms '
                f"{names}, counted from 0{advice if from_1 else ''}"
            )
    corners = np.array([atoms[:3], atoms[1:]])
    if any(np.degrees(internal.angles(f.positions, corners)[0]).max() > _STRAIGHT for f in frames):
        return f'three atoms of its dihedral "{written(atoms)}" lie on a line, so it has no value'
    return None


def scanned_dihedral(frames: Sequence[Geometry]) -> Dihedral | None:
    """Return the dihedral that some frames scan, or None unless one bond plainly is the one.

    That is the only bond with a dihedral on an even grid, or else one that turns far more than any
    other. Of several dihedrals about it, the most even is taken, then that of the heaviest ends.
    """
    first = frames[0]
    rows = internal.InternalCoordinates(first).torsions
    if not len(rows) or len(frames) < 2:
        return None
    with np.errstate(all="ignore"):
        values = np.degrees([internal.torsions(frame.positions, rows)[0] for frame in frames])
    ordered = np.sort(np.nan_to_num(values), axis=0)
    # The gaps between neighbours on the circle, without the largest, which the scan may not cross.
    gaps = np.sort(np.diff(ordered, axis=0, append=ordered[:1] + 360), axis=0)[:-1]
    turn, off_grid = gaps.sum(axis=0), np.array([_off_grid(column) for column in gaps.T])
    bonds = rows[:, 1] * len(first) + rows[:, 2]
    chosen = off_grid < _OFF_GRID
    if len(set(bonds[chosen])) != 1:
        chosen = bonds == bonds[turn.argmax()]
        if turn.max() < max(_LEAST_TURN, _LEAD * turn[~chosen].max(initial=0)):
            return None
    ends = first.numbers[rows[:, [0, 3]]].sum(axis=1)
    best = min(np.flatnonzero(chosen), key=lambda row: (round(off_grid[row], 2), -ends[row]))
    return tuple(rows[best].tolist())


def _off_grid(gaps: Floats) -> float:
    """Return how far some gaps are from multiples of one step, or 360 if there are too few."""
    steps = gaps[gaps > _LEAST_STEP]
    if len(steps) < max(2, len(gaps) / 2):
        return 360.0
    step = np.median(steps[steps < 1.5 * steps.min()])
    return float(np.abs(gaps - step * np.round(gaps / step)).max())
