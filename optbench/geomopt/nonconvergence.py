"""Why a relaxation did not converge, judged from its path. See docs/reference/optimizers.md."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optbench.chem.connectivity import BROKEN, bonds_changed, connectivity, gaps_of
from optbench.chem.rmsd import superposed
from optbench.conformer import Floats, Geometry
from optbench.records import NotConverged

_FEWEST_FRAMES = 10  # a shorter path shows no pattern, as the first steps often overshoot
_LONGEST_TAIL = 25  # frames
_REAL_FALL = 1e-4  # eV; float32 rounds a network's energy to about a tenth of this
_LEAST_MOVE = 1e-4  # Å, as the norm over all atoms
_LARGE_FORCE = 0.05  # eV/Å; ASE's customary limit, which no usable calculator's noise reaches
_NO_FORCE = 1e-7  # eV/Å; a path that got below this has arrived, wherever noise throws it next


def why_not_converged(
    start: Geometry,
    frames: Sequence[Floats],
    energies: Sequence[float],
    largest_forces: Sequence[float],
    *,
    gave_up: bool,
) -> NotConverged:
    """Classify a path by its tail: its last quarter, or its last 25 frames if that is less.

    `gave_up` says that the optimizer found no further step, before the step limit.
    """
    if has_flown_apart(start, frames[-1], largest_forces[-1] > largest_forces[0]):
        return "flown apart"
    if gave_up or min(largest_forces) < _NO_FORCE:
        return "stalled"
    if len(frames) < _FEWEST_FRAMES:
        return "descending"
    cut = -min(_LONGEST_TAIL, max(3, len(frames) // 4))
    force = np.median(largest_forces[cut:])
    # A net force or torque moves the whole molecule for ever, which is no progress.
    tail = np.array([superposed(frame, frames[-1]).ravel() for frame in frames[cut - 1 :]])
    one_step, two_steps = (np.linalg.norm(tail[n:] - tail[:-n], axis=1) for n in (1, 2))
    if force >= _LARGE_FORCE and np.median(two_steps) < np.median(one_step) / 2:
        return "oscillating"  # each step undoes the last, however the energy drifts
    travelled, advanced = one_step.sum(), np.linalg.norm(tail[-1] - tail[0])
    if (
        min(energies[cut:]) < min(energies[:cut]) - _REAL_FALL
        or force < 0.9 * min(largest_forces[:cut])
        or (advanced > max(travelled / 2, 10 * _LEAST_MOVE) and force < _LARGE_FORCE)
    ):
        return "descending"
    return "oscillating" if force >= _LARGE_FORCE and travelled > _LEAST_MOVE else "stalled"


def has_stopped(frames: Sequence[Floats]) -> bool:
    """Return whether a path's last step was too short to matter."""
    return len(frames) > 1 and bool(np.linalg.norm(frames[-1] - frames[-2]) < _LEAST_MOVE)


def has_flown_apart(start: Geometry, positions: Floats, forces_grew: bool) -> bool:
    """Return whether the molecule is in more pieces, or has other bonds under growing forces."""
    if not bonds_changed(start, positions):
        return False
    if forces_grew or not np.isfinite(positions).all():
        return True
    from scipy.sparse.csgraph import connected_components

    bonded = connectivity(start)
    kept = bonded & (gaps_of(start.numbers, positions) <= BROKEN)
    return bool(connected_components(kept)[0] > connected_components(bonded)[0])
