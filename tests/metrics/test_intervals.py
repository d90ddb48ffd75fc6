import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from optbench.metrics.comparison import paired_difference
from optbench.metrics.intervals import bootstrap, wilson


@given(st.integers(1, 5000), st.floats(0, 1))
def test_wilson_equals_scipy(n, share):
    successes = round(share * n)
    expected = stats.binomtest(successes, n).proportion_ci(method="wilson")
    low, high = wilson(successes, n)
    assert (low, high) == pytest.approx((100 * expected.low, 100 * expected.high), abs=1e-9)
    assert 0 <= low <= 100 * successes / n <= high <= 100


def test_no_trials_tell_nothing():
    assert wilson(0, 0) == (0, 100)


def test_the_bootstrap_agrees_with_theory_on_a_large_sample():
    terms = np.random.default_rng(1).normal(1e4, 2, 400)
    low, high = bootstrap(terms, np.arange(400))
    assert (low, high) == pytest.approx(stats.ttest_1samp(terms, 0).confidence_interval(), abs=0.02)
    low, high = bootstrap(terms, np.arange(400), spread=True)
    assert low < terms.std() < high
    assert high - low == pytest.approx(2 * 1.96 * terms.std() / np.sqrt(800), rel=0.2)


@pytest.mark.parametrize("molecules", [6, 20])
def test_intervals_cover_the_truth_with_few_molecules(molecules):
    samples = np.random.default_rng(2).normal(size=(1000, molecules))
    intervals = [bootstrap(terms, np.arange(molecules)) for terms in samples]
    assert 0.92 < np.mean([low < 0 < high for low, high in intervals]) < 0.98


def test_more_conformers_of_the_same_molecules_add_no_certainty():
    terms = np.random.default_rng(3).normal(size=10)
    repeated = bootstrap(np.repeat(terms, 20), np.repeat(np.arange(10), 20))
    assert repeated == pytest.approx(bootstrap(terms, np.arange(10)), abs=1e-5)


def test_one_molecule_gives_no_interval():
    assert bootstrap(np.array([1.0, 2.0, np.nan]), np.array([0, 0, 1])) is None


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=12))
def test_an_interval_lies_within_the_data_and_holds_its_mean(values):
    terms = np.array(values)
    low, high = bootstrap(terms, np.arange(len(terms)))
    slack = 1e-5 * np.abs(terms).max()
    assert terms.min() - slack <= low <= terms.mean() + slack
    assert terms.mean() - slack <= high <= terms.max() + slack


def test_pairing_finds_a_small_steady_difference():
    random = np.random.default_rng(4)
    first = random.normal(0, 10, 40)
    found = paired_difference(first, first - random.normal(0.2, 0.1, 40), np.arange(40))
    assert found.significant
    assert 0.1 < found.interval[0] < 0.2 < found.interval[1] < 0.3


@pytest.mark.parametrize("molecules", [10, 40])
def test_noise_is_called_a_difference_one_time_in_twenty(molecules):
    pairs = np.random.default_rng(5).normal(size=(1000, 2, molecules))
    found = [paired_difference(a, b, np.arange(molecules)).significant for a, b in pairs]
    assert 0.03 < np.mean(found) < 0.07


def test_five_molecules_cannot_show_a_difference_and_six_can():
    p_values = [paired_difference(np.ones(n), np.zeros(n), np.arange(n)).p_value for n in (5, 6)]
    assert p_values == [2 / 32, 2 / 64]


def test_only_conformers_that_count_in_both_are_compared():
    first, second = np.array([1.0, np.nan, 5.0]), np.array([np.nan, 2.0, 3.0])
    found = paired_difference(first, second, np.arange(3))
    assert (found.mean, found.n, found.significant) == (2, 1, False)
    assert paired_difference(first[:2], second[:2], np.arange(2)) is None
