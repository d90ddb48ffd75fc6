"""95 % intervals: Wilson's for shares, and a seeded bootstrap over molecules for the rest."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtrit

from optbench.conformer import Floats, Ints
from optbench.metrics.scores import METRICS, Verdict

Interval = tuple[float, float]
Z = NormalDist().inv_cdf(0.975)
RESAMPLES = 2000
SEED = 0


def wilson(successes: int, n: int) -> Interval:
    """Return Wilson's score interval for a share, in percent. With no trials it is 0 to 100."""
    centre = (successes + Z**2 / 2) / (n + Z**2)
    half = Z * math.sqrt(successes * (n - successes) / max(n, 1) + Z**2 / 4) / (n + Z**2)
    return (
        0.0 if successes == 0 else 100 * (centre - half),
        100.0 if successes == n else 100 * (centre + half),
    )


def terms_of(name: str, verdicts: Sequence[Verdict]) -> Floats:
    """Return each conformer's term of a metric, with NaN for those outside its denominator."""
    return np.array(list(map(METRICS[name].term, verdicts)), dtype=np.float64)


def molecules_of(verdicts: Sequence[Verdict]) -> Ints:
    """Number the conformers' molecules from 0, whatever order the conformers come in."""
    names = [verdict.outcome.conformer.molecule for verdict in verdicts]
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    return np.array([numbers[name] for name in names], dtype=np.int64)


def interval(name: str, terms: Floats, molecules: Ints) -> Interval | None:
    """Return a metric's interval, or None if there is too little to tell."""
    statistic = METRICS[name].statistic
    if statistic != "share":
        return bootstrap(terms, molecules, spread=statistic == "std")
    known = terms[~np.isnan(terms)]
    return wilson(int(known.sum()), len(known)) if len(known) else None


def bootstrap(terms: Floats, molecules: Ints, *, spread: bool = False) -> Interval | None:
    """Return the interval of the terms' mean, or standard deviation, over two or more molecules.

    Conformers of one molecule are alike, so whole molecules are drawn. Plain percentiles are too
    narrow for a few molecules, so they are widened to match Student's t.
    """
    known = ~np.isnan(terms)
    total = int(molecules.max(initial=-1)) + 1
    sizes = np.bincount(molecules[known], minlength=total)
    n = np.count_nonzero(sizes)
    if n < 2:
        return None
    centre = terms[known].mean()
    scale = np.abs(terms[known] - centre).max() or 1.0  # so that single precision will do
    scaled = (terms[known] - centre) / scale
    sums = [sizes, *(np.bincount(molecules[known], scaled**power, total) for power in (1, 2))]
    drawn = (_draws(total) @ np.array(sums, dtype=np.float32).T).astype(np.float64)
    drawn = drawn[drawn[:, 0] > 0]
    mean, square = drawn[:, 1] / drawn[:, 0], drawn[:, 2] / drawn[:, 0]
    values = scale * np.sqrt(np.maximum(square - mean**2, 0)) if spread else centre + scale * mean
    tail = NormalDist().cdf(-math.sqrt(n / (n - 1)) * stdtrit(n - 1, 0.975))
    values.sort()
    rank = round(tail * len(values))
    return float(values[rank]), float(values[-1 - rank])


@functools.lru_cache(maxsize=2)
def _draws(molecules: int) -> NDArray[np.float32]:
    """Return how often each resample holds each molecule: (resamples, molecules)."""
    random = np.random.default_rng(SEED)
    draws = np.empty((RESAMPLES, molecules), dtype=np.float32)
    for row in draws:
        row[:] = np.bincount(random.integers(molecules, size=molecules), minlength=molecules)
    return draws
