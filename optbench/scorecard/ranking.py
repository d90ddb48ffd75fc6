"""Ranks in each measure, their mean, and whether two neighbouring rows can be told apart.

The test is a bootstrap over molecules. Each draw resamples every set's molecules, and ranks all
rows again. Two rows are told apart if the upper has the better mean rank in 97.5 % of the draws.
That share is raised for a small sample, as in the expanded percentile interval (Hesterberg 2015).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optbench.conformer import Floats
from optbench.files import digest
from optbench.scorecard.results import LARGEST_TERM, Measured
from optbench.scorecard.suite import Measure
from optbench.stats.distributions import critical_t, two_sided_p
from optbench.stats.intervals import Interval, interval, numbered, statistic_of

DRAWS = 2000
FEWEST_MOLECULES = 6  # with fewer, one row wins on every molecule by chance over 5 % of the time
_SAME = 1e-5  # two figures that differ by this share of their size differ by rounding
_FAILED = 1e6 * LARGEST_TERM  # stands for infinity, which would spoil the arithmetic


@dataclass(frozen=True)
class Ranks:
    """The rows' ranks in one measure: first as measured, and then in each draw."""

    draws: Floats  # (1 + DRAWS, rows)
    n_molecules: int


def terms_of(measure: Measure, measured: Measured) -> Floats:
    """Return the terms, with NaN where there is none. In a median, a failure is infinitely bad."""
    terms = np.array(measured.terms, dtype=np.float64)
    if measure.statistic != measure.metric.statistic:
        failed = np.array([id in measured.reasons for id in measured.ids])
        terms[failed & np.isnan(terms)] = -measure.metric.sign * _FAILED
    return terms


def value_of(measure: Measure, measured: Measured) -> float | None:
    """Return a measure's value, over the conformers that have a term."""
    terms = terms_of(measure, measured).repeat(_weights(measure, measured))
    value = statistic_of(measure.statistic, terms)
    return value and _unbounded(value)


def interval_of(measure: Measure, measured: Measured) -> Interval | None:
    """Return the 95 % interval of that value."""
    weights, molecules = _weights(measure, measured), numbered(measured.molecules)
    terms = terms_of(measure, measured).repeat(weights)
    ends = interval(measure.statistic, terms, molecules.repeat(weights))
    return ends and (_unbounded(ends[0]), _unbounded(ends[1]))


def _unbounded(value: float) -> float:
    return math.copysign(math.inf, value) if abs(value) > 100 * LARGEST_TERM else value


def _weights(measure: Measure, measured: Measured) -> np.ndarray:
    return np.array(measured.atoms) ** int(measure.metric.is_per_atom)


def n_left_out(measure: Measure, rows: Sequence[Measured]) -> list[int]:
    """Return how many terms each row lacks, of those that it failed on or that another row has."""
    absent = np.isnan([terms_of(measure, row) for row in rows])
    failed = np.array([[id in row.reasons for id in row.ids] for row in rows])
    counts: list[int] = (absent & (failed | ~absent.all(axis=0))).sum(axis=1).tolist()
    return counts


def ranks_in(measure: Measure, rows: Sequence[Measured]) -> Ranks | None:
    """Rank some rows in a measure, or return None if none of them has a term.

    A term that a row lacks counts as the worst that any row has for that conformer. A row with no
    term comes last, and of two rows that tie, the one with more terms is the better.
    """
    losses = -measure.metric.sign * np.array([terms_of(measure, row) for row in rows])
    worst = np.fmax.reduce(losses)
    if not (known := ~np.isnan(worst)).any():
        return None
    n_terms = (~np.isnan(losses)).sum(axis=1)
    losses = np.where(np.isnan(losses), worst, losses)[:, known]
    names = np.array(rows[0].molecules)[known].tolist()
    molecules, counts = numbered(names), _resampled(sorted(set(names)))
    if measure.statistic == "median":
        weights = counts[:, molecules] * _weights(measure, rows[0])[known]
        values = np.array([_weighted_medians(row, weights) for row in losses]).T
    else:  # in one draw every row has the same denominator, so sums rank as means do
        terms = losses * abs(losses) if measure.statistic == "rms" else losses
        terms = terms * _weights(measure, rows[0])[known]
        values = counts @ np.array([np.bincount(molecules, row) for row in terms]).T
    values[:, n_terms == 0] = np.inf
    own, other = values[:, :, None], values[:, None, :]
    is_level = np.isclose(own, other, _SAME) | np.isclose(other, own, _SAME)
    losses_to = np.where(is_level, (np.sign(n_terms - n_terms[:, None]) + 1) / 2, other < own)
    return Ranks(losses_to.sum(axis=2) + 0.5, counts.shape[1])  # a row ties with itself


def _resampled(names: Sequence[str]) -> Floats:
    """Return how often each molecule is in the set, and in each draw.

    The names seed the draws, so that measures on the same molecules are resampled together.
    """
    random, size = np.random.default_rng(int(digest(names)[:15], 16)), len(names)
    draws = random.multinomial(size, np.full(size, 1 / size), DRAWS)
    return np.vstack([np.ones(size), draws])


def _weighted_medians(terms: Floats, weights: Floats) -> Floats:
    """Return the median for each row of `weights`, which say how often each term is repeated."""
    order = terms.argsort()
    reached = weights[:, order].cumsum(axis=1)
    half = reached[:, -1:] / 2
    lower, upper = (reached >= half).argmax(axis=1), (reached > half).argmax(axis=1)
    return np.asarray((terms[order][lower] + terms[order][upper]) / 2).clip(max=_FAILED / 4)


def can_tell_apart(ranks: Sequence[Ranks], upper: int, lower: int) -> bool:
    """Return whether one row's mean rank is better than another's by more than noise."""
    if (size := min(each.n_molecules for each in ranks)) < FEWEST_MOLECULES:
        return False
    gaps = np.sum([each.draws[1:, lower] - each.draws[1:, upper] for each in ranks], axis=0)
    expanded = critical_t(np.array(size - 1.0)) * math.sqrt(size / (size - 1))
    return bool(np.mean(gaps <= 0) < two_sided_p(expanded) / 2)
