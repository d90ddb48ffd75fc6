"""The ends of 95 % intervals where the molecule, not the conformer, is the independent draw.

Each function takes `sums` and `sizes`: for each molecule, along the last axis, the sum of its terms
and their number. A size may be 0. Earlier axes hold other samples, for simulations.
"""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from scipy.special import stdtrit

from optbench.conformer import Floats

Z = NormalDist().inv_cdf(0.975)
_TINY = 1e-300
# A small sample understates a long tail, so its skew counts twice up to this many molecules, and
# then ever nearer to once. That was chosen by benchmarks/interval_coverage.py.
_FEW = 20


def share_ends(sums: Floats, sizes: Floats, *, stepped: bool = True) -> tuple[Floats, Floats]:
    """Return the interval of a mean of terms from 0 to 1: Wilson's, made general.

    Each end asks how many molecules that wholly fail, or wholly succeed, the sample may have
    missed. So it stays wide where all the conformers of a few molecules agree. Unless
    `stepped`, one conformer for each molecule gives Wilson's interval exactly.
    """
    share, errors, molecules = _jackknife(sums, sizes)
    drawn = np.count_nonzero(sizes, axis=-1)
    variance = molecules * (errors**2).sum(axis=-1) * (drawn - 1) / drawn  # of one molecule
    pull = Z**2 / molecules
    # Wilson's interval covers too little near 0 and 1, which half a molecule's step mends.
    step = stepped * 0.5 / molecules

    def low(share: Floats) -> Floats:
        top = share + variance / np.maximum(share, _TINY)  # a mean of m has variance m (top - m)
        share = np.maximum(share - step * top * (1 - share), 0)
        middle = share + pull * top / 2
        root = np.sqrt(np.maximum(middle**2 - (1 + pull) * share**2, 0))
        return np.asarray(share**2 / np.maximum(middle + root, _TINY))

    return low(share), 1 - low(1 - share)


def difference_ends(sums: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Return the interval of a paired difference of shares, whose terms are -1, 0 or 1."""
    low, high = share_ends((sums + sizes) / 2, sizes, stepped=False)
    return 2 * low - 1, 2 * high - 1


def mean_ends(sums: Floats, sizes: Floats) -> tuple[Floats, Floats]:
    """Return Student's interval of a mean, lengthened on the side of a long tail.

    On that side the variance is taken to grow with the mean, as fast as the skew implies.
    """
    mean, errors, molecules = _jackknife(sums, sizes)
    t = stdtrit(np.maximum(molecules - 1, 1), 0.975)
    # A few large molecules hide the tail that the small ones show, so it is measured both ways.
    each = np.where(sizes > 0, sums / np.maximum(sizes, 1) - mean[..., None], 0)
    drawn = np.count_nonzero(sizes, axis=-1)
    each -= (sizes > 0) * (each.sum(axis=-1) / drawn)[..., None]
    skews = np.array([_skew(errors), _skew(each) * np.sqrt(drawn) * _skew(sizes), 0 * mean])
    weight = 1 + np.minimum(_FEW / molecules, 1)
    leans = weight * t / 2 * np.array([-skews.min(axis=0), skews.max(axis=0)])
    below, above = t * np.sqrt((errors**2).sum(axis=-1)) * (leans + np.hypot(leans, 1))
    return mean - below, mean + above


def _jackknife(sums: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the mean, each molecule's part in its error, and the worth in equal molecules."""
    total = sizes.sum(axis=-1, keepdims=True)
    drawn = np.count_nonzero(sizes, axis=-1, keepdims=True)
    mean = sums.sum(axis=-1, keepdims=True) / total
    errors = (sums - sizes * mean) / np.maximum(total - sizes, 1) * np.sqrt(1 - 1 / drawn)
    return mean[..., 0], errors, 1 / ((sizes / total) ** 2).sum(axis=-1)


def _skew(parts: Floats) -> Floats:
    squares = parts * parts
    cubes = (squares * parts).sum(axis=-1)
    return np.asarray(cubes / np.maximum(squares.sum(axis=-1) ** 1.5, _TINY))
