import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.interval_coverage import coverages
from optbench.metrics.clustered import share_ends
from optbench.metrics.comparison import paired_difference
from optbench.metrics.intervals import interval, mean_interval, wilson


@given(st.integers(1, 5000), st.floats(0, 1))
def test_wilson_equals_scipy(n, share):
    successes = round(share * n)
    expected = stats.binomtest(successes, n).proportion_ci(method="wilson")
    low, high = wilson(successes, n)
    assert (low, high) == pytest.approx((100 * expected.low, 100 * expected.high), abs=1e-9)
    general = share_ends(1.0 * (np.arange(n) < successes), np.ones(n), stepped=False)
    assert 100 * np.array(general) == pytest.approx((low, high), abs=1e-6)
    assert 0 <= low <= 100 * successes / n <= high <= 100


def test_no_trials_tell_nothing():
    assert wilson(0, 0) == (0, 100)


def test_a_mean_agrees_with_theory_on_a_large_sample():
    terms = np.random.default_rng(1).normal(1e4, 2, 400)
    low, high = mean_interval(terms, np.arange(400))
    assert (low, high) == pytest.approx(stats.ttest_1samp(terms, 0).confidence_interval(), abs=0.02)
    low, high = mean_interval(terms, np.arange(400), spread=True)
    assert low < terms.std() < high
    error = ((terms - terms.mean()) ** 2).std() / np.sqrt(400) / (2 * terms.std())  # delta method
    assert high - low == pytest.approx(2 * 1.96 * error, rel=0.2)


@pytest.mark.parametrize("molecules", [6, 20])
def test_intervals_cover_the_truth_with_few_molecules(molecules):
    samples = np.random.default_rng(2).normal(size=(1000, molecules))
    intervals = [mean_interval(terms, np.arange(molecules)) for terms in samples]
    assert 0.92 < np.mean([low < 0 < high for low, high in intervals]) < 0.98


def test_more_conformers_of_the_same_molecules_add_no_certainty():
    terms = np.random.default_rng(3).normal(size=10)
    repeated = mean_interval(np.repeat(terms, 20), np.repeat(np.arange(10), 20))
    assert repeated == pytest.approx(mean_interval(terms, np.arange(10)), abs=1e-5)


def test_one_molecule_gives_no_interval():
    assert mean_interval(np.array([1.0, 2.0, np.nan]), np.array([0, 0, 1])) is None


@given(st.lists(st.floats(-1e9, 1e9), min_size=2, max_size=12))
def test_an_interval_holds_its_mean(values):
    terms = np.array(values)
    low, high = mean_interval(terms, np.arange(len(terms)))
    slack = 1e-5 * np.abs(terms).max()
    assert low - slack <= terms.mean() <= high + slack
    assert len(terms) >= 10 or terms.min() - slack <= low <= high <= terms.max() + slack


def test_no_distance_has_an_interval_below_zero():
    terms, molecules = np.array([0.01, 0.02, 1.0]), np.array([0, 0, 1])
    assert mean_interval(terms, molecules)[0] < 0 == interval("rmsd_mean", terms, molecules)[0]


@pytest.mark.parametrize("good", [0, 5, 10])
def test_molecules_that_wholly_succeed_or_fail_count_once(good):
    molecules = np.repeat(np.arange(10), 20)
    low, high = interval("pct_success", 1.0 * (molecules < good), molecules)
    once = wilson(good, 10)
    assert once[0] - 2 < low <= once[0] + 1e-9 and once[1] - 1e-9 <= high < once[1] + 2


def test_conformers_that_are_unlike_do_add_certainty():
    molecules = np.repeat(np.arange(200), 20)
    terms = 1.0 * (np.random.default_rng(6).random(4000) < 0.5)
    assert np.ptp(interval("pct_success", terms, molecules)) < 0.4 * np.ptp(wilson(100, 200))


def test_one_large_molecule_does_not_stand_for_many():
    molecules = np.array([0] * 200 + list(range(1, 10)))
    assert interval("pct_success", np.ones(209), molecules)[0] < wilson(2, 2)[0]


def test_two_runs_that_agree_on_a_few_molecules_may_still_differ():
    found = paired_difference(np.ones(200), np.ones(200), np.arange(200) // 20, share=True)
    assert found.interval == pytest.approx((-wilson(0, 10)[1], wilson(0, 10)[1]))
    assert (found.n, found.n_molecules) == (200, 10)


@pytest.mark.parametrize("molecules", [10, 50])
@pytest.mark.parametrize(
    "row", ["shares", "paired differences of shares", "means, normal", "means, exponential"]
)
def test_coverage_is_at_least_93_percent(row, molecules):
    assert min(coverages(row, molecules, 3000)) >= 93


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
