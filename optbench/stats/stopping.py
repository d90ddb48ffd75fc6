"""Sequential sampling: the sample size at which a share's interval is within ± `points`."""

from __future__ import annotations

import math

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.stats.clustered import share_ends
from optbench.stats.distributions import Z

_LEAST_GROWTH, _MOST_GROWTH = 1.05, 2.0


def first_size(points: float) -> int:
    """Return the first sample size: twice the size at which 100 % success meets the precision.

    A smaller first sample too often stops on a lucky streak, whose interval misses the true share.
    """
    return 2 * max(1, math.ceil(Z**2 * (50 / max(points, 1e-6) - 1)))


def next_size(successes: Floats, sizes: Floats, points: float) -> Ints:
    """Return the next sample size, or the current size if the interval is narrow enough."""
    low, high = share_ends(successes, sizes)
    excess = 50 * (high - low) / max(points, 1e-6)
    growth = np.where(excess <= 1, 1, np.clip(excess**2, _LEAST_GROWTH, _MOST_GROWTH))
    return np.asarray(np.ceil(sizes.sum(axis=-1) * growth), dtype=np.int64)
