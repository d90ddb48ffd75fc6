"""How far a sample must grow before a share is known to so many points."""

from __future__ import annotations

import math

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.stats.clustered import share_ends
from optbench.stats.distributions import Z

_LEAST_GROWTH, _MOST_GROWTH = 1.05, 2.0


def first_size(points: float) -> int:
    """Return twice the fewest straight successes that would do.

    An earlier look stops too often on a lucky run, and its interval then misses the truth.
    """
    return 2 * max(1, math.ceil(Z**2 * (50 / max(points, 1e-6) - 1)))


def next_size(successes: Floats, sizes: Floats, points: float) -> Ints:
    """Return the size to try next, which is the sample's own if its interval is narrow enough."""
    low, high = share_ends(successes, sizes)
    excess = 50 * (high - low) / max(points, 1e-6)
    growth = np.where(excess <= 1, 1, np.clip(excess**2, _LEAST_GROWTH, _MOST_GROWTH))
    return np.asarray(np.ceil(sizes.sum(axis=-1) * growth), dtype=np.int64)
