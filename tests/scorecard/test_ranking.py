"""The arithmetic of ranks, and how often noise is taken for a difference."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from optbench.scorecard import ranking
from optbench.scorecard.results import Measured
from optbench.scorecard.suite import Measure
from optbench.tasks.registry import all_metrics

pytestmark = pytest.mark.quick


def measure(name="residual_kcal", statistic="mean"):
    return Measure("", "", "", {}, {}, all_metrics()[name], statistic, 1)


def measured(terms, atoms=None, prefix="m"):
    ids = [f"{prefix}{place}" for place in range(len(terms))]
    reasons = {id: "failed" for id, term in zip(ids, terms, strict=True) if term is None}
    atoms = atoms or [1] * len(terms)
    return Measured("", "", "", "", "", ids, ids, atoms, terms, reasons, [], {}, {}, {}, None, "")


def ranks(of, *rows, **keys):
    return ranking.ranks_in(of, [measured(row, **keys) for row in rows]).draws[0].tolist()


def test_a_row_gains_nothing_by_failing_on_a_hard_molecule():
    rows = [1.0, 5.0], [0.5, None], [2.0, 9.0]
    assert ranking.value_of(measure(), measured(rows[1])) == 0.5
    assert ranks(measure(), *rows) == [1, 2, 3]
    assert ranks(measure("pct_T"), *rows) == [2, 3, 1]  # where higher is better
    assert ranking.ranks_in(measure(), [measured([None])]) is None


def test_a_row_with_no_term_is_last_and_one_with_gaps_loses_a_tie():
    assert ranks(measure(), [None, None], [1.0, 9.0]) == [2, 1]
    assert ranks(measure(), [1.0, None], [1.0, 9.0], [1.0 + 1e-7, 9.0]) == [3, 1.5, 1.5]
    rows = [replace(measured([None, None]), reasons={}), measured([1.0, None])]
    assert ranking.n_left_out(measure(), rows) == [1, 1]


def test_in_a_median_a_failure_is_infinite_and_equal_rows_share_a_rank():
    median, rows = measure(statistic="median"), ([0.1, None, None], [None] * 3, [7.0, 9.0, None])
    assert [ranking.value_of(median, measured(row)) for row in rows] == [math.inf, math.inf, 9]
    assert ranks(median, *rows) == [2.5, 2.5, 1]
    assert ranking.value_of(median, measured([1.0, None])) == math.inf
    assert ranks(median, [1.0, None], [None, 2.0], [None, None]) == [2, 2, 2]


def test_forces_weigh_by_atoms_and_an_rms_by_squares():
    assert ranks(measure("forces_mae_kcal"), [1.0, 4.0], [2.0, 1.0], atoms=[10, 1]) == [1, 2]
    assert ranks(measure("relative_rmse_kcal", "rms"), [0.0, 3.0], [2.0, 2.0]) == [2, 1]


@given(
    st.lists(st.tuples(st.floats(-9, 9), st.integers(0, 3)), min_size=1).filter(lambda p: p[0][1])
)
def test_a_weighted_median_is_that_of_the_repeated_terms(pairs):
    terms, weights = map(np.array, zip(*pairs, strict=True))
    assert ranking._weighted_medians(terms, weights[None]) == np.median(terms.repeat(weights))


def told_apart(random, sizes, advantage):
    found = []
    for place, size in enumerate(sizes):
        terms = random.lognormal(size=(2, size)) * random.lognormal(size=size)
        rows = [measured(row.tolist(), prefix=f"{place}-") for row in terms * [[1], [advantage]]]
        found.append(ranking.ranks_in(measure(statistic="mean" if place else "median"), rows))
    return ranking.can_tell_apart(found, 0, 1) or ranking.can_tell_apart(found, 1, 0)


@pytest.mark.parametrize("sizes", [(6,), (20, 11, 18)])
def test_equal_rows_are_seldom_told_apart(sizes):
    random = np.random.default_rng(0)
    assert np.mean([told_apart(random, sizes, 1) for _ in range(100)]) <= 0.05


def test_a_clear_difference_is_told_unless_the_molecules_are_too_few():
    random = np.random.default_rng(0)
    assert told_apart(random, (20, 11, 18), 10) and not told_apart(random, (20, 5), 1000)
