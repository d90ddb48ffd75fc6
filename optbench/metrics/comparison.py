"""Whether two runs on the same conformers differ by more than noise."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optbench.conformer import Floats, Ints
from optbench.metrics.clustered import difference_ends
from optbench.metrics.intervals import RESAMPLES, SEED, Interval, by_molecule, mean_interval

SIGNIFICANCE = 0.05
FEWEST_TO_TELL = 6  # molecules; with five, the least p-value is 2 / 2**5
_MOST_ENUMERATED = 14  # molecules whose every choice of signs is tried


@dataclass(frozen=True)
class Difference:
    """The mean of first less second, over the conformers that count in both."""

    mean: float
    interval: Interval | None
    p_value: float
    n: int
    n_molecules: int

    @property
    def significant(self) -> bool:
        """Whether it is more than noise."""
        return self.p_value < SIGNIFICANCE


def paired_difference(
    first: Floats, second: Floats, molecules: Ints, *, share: bool = False
) -> Difference | None:
    """Compare two runs' terms, in one order and NaN where absent. None if they share none.

    The terms of a `share` are 0 or 1, and the difference is in points.
    """
    differences = first - second
    known = ~np.isnan(differences)
    if not known.any():
        return None
    sums, sizes = by_molecule(differences, molecules)
    if share and len(sizes) > 1:
        low, high = difference_ends(sums, sizes)
        ends: Interval | None = 100 * float(low), 100 * float(high)
    else:
        ends = mean_interval(differences, molecules)
    mean = float(((100 if share else 1) * differences[known]).mean())
    every = np.bincount(molecules[known], differences[known], int(molecules.max()) + 1)
    p_value = _sign_flip_p_value(every.astype(np.float64))
    return Difference(mean, ends, p_value, int(known.sum()), len(sizes))


def _sign_flip_p_value(sums: Floats) -> float:
    """Return how often swapping the two runs on random molecules gives as large a difference."""
    moved = sums[sums != 0]
    if len(moved) <= _MOST_ENUMERATED:
        signs = 1 - 2 * (np.arange(2 ** len(moved))[:, None] >> np.arange(len(moved)) & 1)
        return float(np.mean(np.abs(signs @ moved) >= abs(moved.sum()) * (1 - 1e-9)))
    scaled = (sums / np.abs(moved).max()).astype(np.float32)
    as_large = np.abs(_signs(len(scaled)) @ scaled) >= abs(scaled.sum()) * (1 - 1e-4)
    return float((as_large.sum() + 1) / (RESAMPLES + 1))


@functools.lru_cache(maxsize=1)
def _signs(molecules: int) -> NDArray[np.float32]:
    bits = np.random.default_rng(SEED).integers(2, size=(RESAMPLES, molecules), dtype=np.int8)
    return (1 - 2 * bits).astype(np.float32)
