"""The normal and Student's t distributions, as far as the intervals need them.

SciPy has both, but importing `scipy.special` would take a quarter of a report's time.
"""

from __future__ import annotations

import functools
import math
from statistics import NormalDist

import numpy as np

from optbench.conformer import Floats

Z = NormalDist().inv_cdf(0.975)


def two_sided_p(z: Floats) -> Floats:
    """Return the chance that a standard normal variable lies further from 0 than each z."""
    return np.asarray(np.vectorize(math.erfc, otypes=[float])(np.abs(z) / math.sqrt(2)))


def critical_t(degrees: Floats) -> Floats:
    """Return the 97.5 % quantile of Student's t, for each number of degrees of freedom from 1."""
    return np.asarray(np.vectorize(_critical_t, otypes=[float])(degrees))


@functools.lru_cache(maxsize=1024)
def _critical_t(degrees: float) -> float:
    """Solve ∫ density = 0.475 from 0 to t. Newton's method rises to it from the normal's Z."""
    log_peak = math.lgamma((degrees + 1) / 2) - math.lgamma(degrees / 2)
    peak = math.exp(log_peak) / math.sqrt(degrees * math.pi)

    def density(x: Floats) -> Floats:
        return np.asarray(peak * np.exp(-(degrees + 1) / 2 * np.log1p(x**2 / degrees)))

    nodes, weights = _gauss_legendre()
    t = Z
    for _ in range(10):  # one degree of freedom needs 8, and more need fewer
        area = t / 2 * weights @ density(t / 2 * (nodes + 1))
        t += float((0.475 - area) / density(np.asarray(t)))
    return t


@functools.cache
def _gauss_legendre() -> tuple[Floats, Floats]:
    return np.polynomial.legendre.leggauss(48)
