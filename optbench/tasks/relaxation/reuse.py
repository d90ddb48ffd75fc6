"""When a terminal geometry is so near the baseline's that the baseline's score still holds.

Rounding on another machine moves a relaxed molecule mostly along its soft modes, which cost little
energy, so bonds and angles have a tighter limit than the whole. Both limits bound a norm over the
molecule, not a mean, since ΔE ≤ |forces| |displacement| whatever its size. Forces grow as the
square root of the strain energy, so the limits shrink with it.
benchmarks/validation/reuse_distance.py measures the worst change in energy that they allow.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from optbench.chem.connectivity import connectivity
from optbench.chem.rmsd import superposed
from optbench.conformer import Floats, Geometry, Ints
from optbench.records import Outcome, Relaxation, Score
from optbench.units import KCAL_PER_MOL

WHOLE_LIMIT = 5e-4  # Å, over all coordinates after alignment
STIFF_LIMIT = 5e-5  # Å, over the distances across one or two bonds
_USUAL_STRAIN = 10 * KCAL_PER_MOL  # up to which the limits hold as they are
_UNKNOWN_STRAIN = 100 * KCAL_PER_MOL  # assumed of a start that has no reference


def reusable_score(stored: Outcome, relaxation: Relaxation | None) -> Score | None:
    """Return a baseline's score if it holds for a new relaxation of the same start, or None."""
    if stored.score is None or relaxation is None or relaxation.positions is None:
        return None
    return replace(stored.score, reused=True) if is_unmoved(stored, relaxation.positions) else None


def is_unmoved(stored: Outcome, positions: Floats) -> bool:
    """Return whether the energy at `positions` is within 0.02 kcal/mol of a stored outcome's."""
    before = stored.relaxation.positions if stored.relaxation else None
    if before is None or not np.isfinite(positions).all():
        return False
    whole, stiff = displacement(stored.conformer.start.moved_to(before), positions)
    scale = strictness(stored)
    return whole * scale <= WHOLE_LIMIT and stiff * scale <= STIFF_LIMIT


def displacement(geometry: Geometry, positions: Floats) -> tuple[float, float]:
    """Return how far `positions` lie from a geometry, as a whole and in its bonds and angles."""
    before = geometry.positions
    first, second = stiff_pairs(geometry).T
    old, new = (np.linalg.norm(p[first] - p[second], axis=1) for p in (before, positions))
    whole = np.linalg.norm(superposed(positions, before) - before)
    return float(whole), float(np.linalg.norm(new - old))


def stiff_pairs(geometry: Geometry) -> Ints:
    """Return the pairs of atoms that are one or two bonds apart."""
    bonded = connectivity(geometry).astype(np.float32)
    return np.argwhere(np.triu(bonded + bonded @ bonded, 1))


def strictness(stored: Outcome) -> float:
    """Return what the limits are divided by, from how strained the stored geometry may be."""
    conformer, energy = stored.conformer, stored.score.energy if stored.score else None
    if energy is None or conformer.energy is None:
        strain = _UNKNOWN_STRAIN
    elif conformer.optimal_energy is None:
        strain = _UNKNOWN_STRAIN + max(0.0, energy - conformer.energy)
    else:
        strain = energy - conformer.optimal_energy
    return math.sqrt(max(1.0, strain / _USUAL_STRAIN))
