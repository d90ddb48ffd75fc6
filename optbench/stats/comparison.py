"""Whether two runs on the same conformers differ by more than noise.

Each interval is the set of differences that its own test does not reject. A difference is
therefore significant exactly when its interval excludes 0.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.stats.clustered import effective_molecules
from optbench.stats.distributions import two_sided_p
from optbench.stats.intervals import Interval, by_molecule, statistic_of

SIGNIFICANCE = 0.05
_MOST_ENUMERATED = 14  # molecules; with more, the splits are sampled at random
_MOST_BLOCKS = 256  # more molecules are pooled, which bounds the time and keeps the test valid
_BISECTIONS = 50


@dataclass(frozen=True)
class Difference:
    """The mean paired difference, first run minus second, over the conformers that both have."""

    mean: float
    interval: Interval | None  # at the level 1 - 0.05 / n_comparisons; None if it has no bounds
    p_value: float  # of this comparison alone
    n: int
    n_molecules: int
    n_comparisons: int = 1  # that are judged together

    @property
    def p_adjusted(self) -> float:
        """The p-value with Bonferroni's correction for the number of comparisons."""
        return min(1.0, self.p_value * self.n_comparisons)

    @property
    def significant(self) -> bool:
        """Whether the difference is significant after Bonferroni's correction."""
        return self.p_adjusted < SIGNIFICANCE

    @property
    def too_few(self) -> bool:
        """Whether there are too few molecules for any difference to be significant."""
        return 2.0 ** (1 - self.n_molecules) * self.n_comparisons >= SIGNIFICANCE


def paired_difference(
    first: Floats, second: Floats, molecules: Ints, *, share: bool = False, comparisons: int = 1
) -> Difference | None:
    """Compare two runs' aligned terms, which are NaN where absent. Give None without a pair.

    The terms of a `share` are 0 or 1, and the difference is in points. The interval and the
    verdict are Bonferroni-corrected for the number of `comparisons`.
    """
    differences = first - second
    known = differences[~np.isnan(differences)]
    if not len(known):
        return None
    sums, sizes = by_molecule(differences, molecules)
    if share:
        p_value, low, high = map(float, score_test(sums, sizes, comparisons))
        mean, ends = 100 * known.mean(), (100 * low, 100 * high)
    else:
        p_value, low, high = sign_flip_test(sums, sizes, comparisons)
        mean, ends = known.mean(), (max(low, float(known.min())), min(high, float(known.max())))
    interval = ends if len(sizes) > 1 and np.isfinite([low, high]).all() else None
    return Difference(float(mean), interval, p_value, len(known), len(sizes), comparisons)


def rms_difference(
    first: Floats, second: Floats, molecules: Ints, *, comparisons: int = 1
) -> Difference | None:
    """Compare two runs' root mean squares, over the terms that they share.

    The test is that of the mean squares, since RMS₁ - RMS₂ = (RMS₁² - RMS₂²) / (RMS₁ + RMS₂).
    """
    shared = ~np.isnan(first - second)
    total = sum(statistic_of("rms", terms[shared]) or 0.0 for terms in (first, second)) or 1.0
    one, other = (np.where(shared, terms / total, np.nan) ** 2 for terms in (first, second))
    if (found := paired_difference(one, other, molecules, comparisons=comparisons)) is None:
        return None
    ends = found.interval and (total * found.interval[0], total * found.interval[1])
    return replace(found, mean=total * found.mean, interval=ends)


def sign_flip_test(sums: Floats, sizes: Floats, comparisons: int = 1) -> tuple[float, float, float]:
    """Return the p-value and the interval's ends for a mean, from each molecule's differences.

    This is Fisher's randomization test, which swaps the two runs on whole molecules. Swapping some
    gives as large a distance from d exactly if d lies between their mean and that of the others.
    So p(d) is the share of splits whose two means enclose d, and the interval's ends are order
    statistics of those means (Hartigan 1969). They are infinite if there are too few molecules.
    """
    blocks = np.arange(len(sizes)) % _MOST_BLOCKS
    sums, sizes = (np.bincount(blocks, each).astype(np.float64) for each in (sums, sizes))
    columns = np.array([sums, sizes, sums != 0]).T
    chosen = _splits(len(sizes)) @ columns
    total, size, moved = np.array([chosen, columns.sum(axis=0) - chosen]).transpose(2, 0, 1)
    means = np.where(moved > 0, total, 0) / np.maximum(size, 1)  # a tie with 0 stays exact
    whole = (size == 0).any(axis=0)
    lows = np.sort(np.where(whole, -np.inf, means.min(axis=0)))
    highs = np.sort(np.where(whole, np.inf, means.max(axis=0)))[::-1]
    p_value = min(np.mean(lows <= 0), np.mean(highs >= 0))
    rank = np.argmax(np.arange(1, len(lows) + 1) / len(lows) * comparisons >= SIGNIFICANCE)
    return float(p_value), float(lows[rank]), float(highs[rank])


def _splits(molecules: int) -> Floats:
    """Return a row for each split, with 1 for the molecules that are swapped. The first has 0."""
    if molecules > _MOST_ENUMERATED:
        return _random_splits()[:, :molecules]
    return 1.0 * (np.arange(2 ** (molecules - 1))[:, None] >> np.arange(molecules) & 1)


@functools.cache
def _random_splits() -> Floats:
    shape = 2 ** (_MOST_ENUMERATED - 1), _MOST_BLOCKS
    splits = np.random.default_rng(0).integers(2, size=shape, dtype=np.int8).astype(np.float64)
    splits[0] = 0
    return splits


def score_test(sums: Floats, sizes: Floats, comparisons: int = 1) -> tuple[Floats, Floats, Floats]:
    """Return the p-value and the interval's ends for a share. Molecules are on the last axis.

    This is Tango's (1998) score test with a continuity correction, which at d = 0 is McNemar's.
    With b gains and c losses in n pairs, z = (|b - c - n d| - 1) / √(n (2q + d (1 - d))), where q
    is the likeliest rate of losses given d. The counts are first divided by a design effect (Rao
    and Scott 1992).
    """
    total, design_effect = sizes.sum(axis=-1), _design_effect(np.abs(sums), sizes)
    b, c = ((sign * sums).clip(0).sum(axis=-1) / design_effect for sign in (1, -1))
    n, mean = total / design_effect, sums.sum(axis=-1) / total

    def p_value(d: Floats) -> Floats:
        linear = b + c - (2 * n - b + c) * d
        losses = (linear + np.sqrt((linear**2 + 8 * n * c * d * (1 - d)).clip(0))) / (4 * n)
        variance = np.maximum(n * (2 * losses + d * (1 - d)), 1e-300)
        return two_sided_p((np.abs(b - c - n * d) - 1).clip(0) / np.sqrt(variance))

    inner, outer = np.array([mean, mean]), np.multiply.outer([-1.0, 1.0], np.ones_like(mean))
    for _ in range(_BISECTIONS):
        # A bracket is first split at 0, so that the interval and the p-value cannot disagree.
        middle = np.where(inner * outer < 0, 0, (inner + outer) / 2)
        rejected = p_value(middle) * comparisons < SIGNIFICANCE
        inner, outer = np.where(rejected, inner, middle), np.where(rejected, middle, outer)
    return p_value(np.zeros_like(mean)), inner[0], inner[1]


def _design_effect(changed: Floats, sizes: Floats) -> Floats:
    """Return how many times the variance of b - c exceeds that of independent conformers.

    It is the larger of the observed ratio and Kish's 1 + (Σ size² / Σ size - 1) r, which allows for
    large molecules that have not changed yet. r is the share of a changed conformer's siblings that
    changed with it, or 1 if the sample has none.
    """
    observed = (changed**2).sum(axis=-1) / np.maximum(changed.sum(axis=-1), 1)
    siblings, alike = ((changed * (each - 1)).sum(axis=-1) for each in (sizes, changed))
    correlation = np.where(siblings > 0, alike / np.maximum(siblings, 1), 1)
    typical_size = sizes.sum(axis=-1) / effective_molecules(sizes)
    return np.maximum(observed, 1 + (typical_size - 1) * correlation)
