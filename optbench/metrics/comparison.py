"""Whether two runs on the same conformers differ by more than noise."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optbench.conformer import Floats, Ints
from optbench.metrics.intervals import RESAMPLES, SEED, Interval, bootstrap

SIGNIFICANCE = 0.05
FEWEST_TO_TELL = 6  # with five, the least p-value is 2 / 2**5
_MOST_ENUMERATED = 14  # molecules whose every choice of signs is tried


@dataclass(frozen=True)
class Difference:
    """The mean of first less second, over the conformers that count in both."""

    mean: float
    interval: Interval | None
    p_value: float
    n: int

    @property
    def significant(self) -> bool:
        """Whether it is more than noise."""
        return self.p_value < SIGNIFICANCE


def paired_difference(first: Floats, second: Floats, molecules: Ints) -> Difference | None:
    """Compare two runs' terms, in one order and NaN where absent. None if they share none."""
    differences = first - second
    known = ~np.isnan(differences)
    if not known.any():
        return None
    by_molecule = np.bincount(molecules[known], differences[known], int(molecules.max()) + 1)
    return Difference(
        float(differences[known].mean()),
        bootstrap(differences, molecules),
        _sign_flip_p_value(by_molecule.astype(np.float64)),
        int(known.sum()),
    )


def _sign_flip_p_value(by_molecule: Floats) -> float:
    """Return how often swapping the two runs on random molecules gives as large a difference."""
    moved = by_molecule[by_molecule != 0]
    if len(moved) <= _MOST_ENUMERATED:
        signs = 1 - 2 * (np.arange(2 ** len(moved))[:, None] >> np.arange(len(moved)) & 1)
        return float(np.mean(np.abs(signs @ moved) >= abs(moved.sum()) * (1 - 1e-9)))
    scaled = (by_molecule / np.abs(moved).max()).astype(np.float32)
    as_large = np.abs(_signs(len(scaled)) @ scaled) >= abs(scaled.sum()) * (1 - 1e-4)
    return float((as_large.sum() + 1) / (RESAMPLES + 1))


@functools.lru_cache(maxsize=1)
def _signs(molecules: int) -> NDArray[np.float32]:
    bits = np.random.default_rng(SEED).integers(2, size=(RESAMPLES, molecules), dtype=np.int8)
    return (1 - 2 * bits).astype(np.float32)
