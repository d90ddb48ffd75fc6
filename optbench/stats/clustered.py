"""95 % intervals with the molecule as the independent draw, and the sample size that they need.

`sums` and `sizes` hold for each molecule, along the last axis, the sum of its terms and their
number. A size may be 0. Earlier axes hold other samples, for simulations.
"""

from __future__ import annotations

import math

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.stats.distributions import Z, critical_t

_TINY = 1e-300
_LEAST_GROWTH, _MOST_GROWTH = 1.05, 2.0  # of a sequential sample


def share_ends(sums: Floats, sizes: Floats, *, stepped: bool = True) -> tuple[Floats, Floats]:
    """Return the score interval (Wilson 1927) of a mean of terms from 0 to 1.

    The lower end is the m that solves n (share - m)² = z² m (top - m), where n is Kish's effective
    number of molecules, and top = share + variance / share gives the jackknife's variance of one
    molecule at m = share. The upper end is that of the failures. So the interval stays wide where
    all the conformers of a few molecules agree. `stepped` adds a continuity correction of up to
    half a molecule. Without it, one conformer for each molecule gives Wilson's interval exactly.
    """
    total = sizes.sum(axis=-1, keepdims=True)
    share, molecules = sums.sum(axis=-1) / total[..., 0], effective_molecules(sizes)
    shifts = (sums - sizes * share[..., None]) / np.maximum(total - sizes, 1)  # if one is left out
    variance = molecules * (shifts**2).sum(axis=-1) * (1 - 1 / np.count_nonzero(sizes, -1)) ** 2
    pull = Z**2 / molecules
    step = stepped * 0.5 / molecules

    def low(share: Floats) -> Floats:
        top = share + variance / np.maximum(share, _TINY)  # a mean of m has variance m (top - m)
        share = np.maximum(share - step * top * (1 - share), 0)
        middle = share + pull * top / 2
        root = np.sqrt(np.maximum(middle**2 - (1 + pull) * share**2, 0))
        return np.asarray(share**2 / np.maximum(middle + root, _TINY))

    return low(share), 1 - low(1 - share)


def mean_ends(sums: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the ABC interval of a mean (DiCiccio and Efron 1992), within the molecules' means.

    ABC is the closed form of the BCa bootstrap interval. With u = (sum - size mean) / Σ size for
    each molecule, σ² = Σ u² and the acceleration a = Σ u³ / 6σ³, an end is the mean under the
    weights 1 + λ u / σ, where λ = w / (1 - a w)² and w = a ± z. For a small sample z is expanded
    to t(n - 1) √(n / (n - 1)) (Hesterberg 2015), where n is the effective number of molecules.
    """
    total = sizes.sum(axis=-1)
    mean = sums.sum(axis=-1) / total
    influence = (sums - sizes * mean[..., None]) / total[..., None]
    error = np.sqrt((influence**2).sum(axis=-1))
    direction = influence / np.maximum(error, _TINY)[..., None]
    acceleration = (direction * direction * direction).sum(axis=-1) / 6
    size_slope = (direction * sizes).sum(axis=-1) / total  # of the weighted Σ size, with λ
    n = np.maximum(effective_molecules(sizes), 2)
    z = critical_t(n - 1) * np.sqrt(n / (n - 1))
    means = np.where(sizes > 0, sums / np.maximum(sizes, 1), mean[..., None])

    def end(sign: int, furthest: Floats) -> Floats:
        w = acceleration + sign * z
        skewing = np.maximum(acceleration * w, -1)  # beyond -1, λ would turn back
        # λ σ / (1 + λ slope), which has no bound once its denominator or 1 - a w reaches 0.
        divisor = np.maximum(1 - skewing, 0) ** 2 + w * size_slope
        bounded = (skewing < 1) & (divisor > 0)
        reach = mean + w * error / np.where(bounded, divisor, 1)
        return np.where(bounded & (sign * reach < sign * furthest), reach, furthest)

    return end(-1, means.min(axis=-1)), end(1, means.max(axis=-1))


def effective_molecules(sizes: Floats) -> Floats:
    """Return the effective number of molecules, (Σ size)² / Σ size² (Kish 1965)."""
    return np.asarray(sizes.sum(axis=-1) ** 2 / (sizes**2).sum(axis=-1))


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
