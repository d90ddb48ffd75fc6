"""A metric's value and its 95 % interval, from its conformers' terms and their molecules."""

from __future__ import annotations

import math
import statistics
from collections.abc import Sequence
from typing import Literal

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.stats.clustered import effective_molecules, mean_ends, share_ends
from optbench.stats.distributions import Z, critical_t

Interval = tuple[float, float]
#: What a metric makes of its terms. Those of a "share" are 0 or 1, and its value is in percent.
Statistic = Literal["share", "mean", "std", "rms", "median"]


def wilson(successes: int, n: int) -> Interval:
    """Return Wilson's score interval for a share, in percent. With no trials it is 0 to 100."""
    centre = (successes + Z**2 / 2) / (n + Z**2)
    half = Z * math.sqrt(successes * (n - successes) / max(n, 1) + Z**2 / 4) / (n + Z**2)
    return (
        0.0 if successes == 0 else 100 * (centre - half),
        100.0 if successes == n else 100 * (centre + half),
    )


def statistic_of(statistic: Statistic, terms: Floats) -> float | None:
    """Return a statistic of the terms that are not NaN, or None if there are none."""
    known = terms[~np.isnan(terms)].tolist()
    if not known:
        return None
    if statistic == "share":
        return 100 * math.fsum(known) / len(known)
    if statistic == "rms":
        return math.hypot(*known) / math.sqrt(len(known))
    if statistic == "median":
        return float(statistics.median(known))
    mean = math.fsum(known) / len(known)
    if statistic == "std":
        return math.sqrt(math.fsum((term - mean) ** 2 for term in known) / len(known))
    return mean


def numbered(molecules: Sequence[str]) -> Ints:
    """Number the conformers' molecules from 0, whatever order the conformers come in."""
    numbers = {name: number for number, name in enumerate(sorted(set(molecules)))}
    return np.array([numbers[name] for name in molecules], dtype=np.int64)


def by_molecule(terms: Floats, molecules: Ints) -> tuple[Floats, Floats]:
    """Return the sum and the number of the known terms of each molecule that has any."""
    known = ~np.isnan(terms)
    sums, sizes = np.bincount(molecules[known], terms[known]), np.bincount(molecules[known])
    return sums[sizes > 0].astype(np.float64), sizes[sizes > 0].astype(np.float64)


def interval(statistic: Statistic, terms: Floats, molecules: Ints) -> Interval | None:
    """Return a metric's interval, or None if there is too little to tell."""
    if statistic == "rms":
        return rms_interval(terms, molecules)
    if statistic == "median":
        return median_interval(terms, molecules)
    if statistic != "share":
        return mean_interval(terms, molecules, spread=statistic == "std")
    sums, sizes = by_molecule(terms, molecules)
    if not len(sizes):
        return None
    if np.bincount(molecules).max() == 1:
        return wilson(int(sums.sum()), len(sizes))
    low, high = share_ends(sums, sizes)
    return 100 * float(low), 100 * float(high)


def mean_interval(terms: Floats, molecules: Ints, *, spread: bool = False) -> Interval | None:
    """Return the interval of the terms' mean, or standard deviation, over two or more molecules."""
    if len(by_molecule(terms, molecules)[1]) < 2:
        return None
    known = terms[~np.isnan(terms)]
    centre = known.mean()
    scale = np.abs(known - centre).max() or 1.0  # so that no square overflows
    scaled = ((terms - centre) / scale) ** (2 if spread else 1)
    ends = np.array(mean_ends(*by_molecule(scaled, molecules)))
    if spread:
        low, high = scale * np.sqrt(ends)
    else:
        low, high = (centre + scale * ends).clip(known.min(), known.max())  # against rounding
    return float(low), float(high)


def rms_interval(terms: Floats, molecules: Ints) -> Interval | None:
    """Return the interval of a root mean square, from that of the mean of the squares."""
    scale = float(np.fmax.reduce(np.abs(terms), initial=0.0)) or 1.0  # so that no square overflows
    ends = mean_interval((terms / scale) ** 2, molecules)
    return ends and (scale * math.sqrt(ends[0]), scale * math.sqrt(ends[1]))


def median_interval(terms: Floats, molecules: Ints) -> Interval | None:
    """Return the interval of a median, by Woodruff's (1952) method.

    Its ends are the quantiles 1/2 ± t s of the terms, where s is the standard error, over
    molecules, of the share of terms that lie below the median.
    """
    known = terms[~np.isnan(terms)]
    if not len(known):
        return None
    sums, sizes = by_molecule(np.sign(terms - np.median(known)) / 2, molecules)
    if len(sizes) < 2:
        return None
    # Terms that tie with the median must not bring the error below that of independent terms.
    error = max(float(np.linalg.norm(sums)), math.sqrt(len(known)) / 2) / len(known)
    reach = float(critical_t(np.maximum(effective_molecules(sizes), 2) - 1)) * error
    low = np.quantile(known, max(0.0, 0.5 - reach), method="lower")
    return float(low), float(np.quantile(known, min(1.0, 0.5 + reach), method="higher"))
