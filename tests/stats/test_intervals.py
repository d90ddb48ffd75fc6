import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from optbench.stats.clustered import mean_ends, share_ends
from optbench.stats.intervals import interval, mean_interval, wilson
from tests.stats.simulations import coverages

pytestmark = pytest.mark.quick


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


@given(st.lists(st.tuples(st.floats(-1e9, 1e9), st.integers(0, 12)), min_size=2, max_size=40))
def test_an_interval_holds_its_mean_and_stays_within_the_data(pairs):
    terms, molecules = map(np.array, zip(*pairs, strict=True))
    if len(set(molecules)) > 1:
        low, high = mean_interval(terms, molecules)
        slack = 1e-12 * np.abs(terms).max() + 1e-300
        assert low - slack <= terms.mean() <= high + slack
        assert terms.min() <= low <= high <= terms.max()


def test_no_distance_has_an_interval_below_zero():
    terms, molecules = np.array([0.01, 0.03, 1.0]), np.array([0, 0, 1])
    assert interval("mean", terms, molecules) == pytest.approx((0.02, 1))


def test_a_skewed_mean_agrees_with_scipys_bca_bootstrap_over_molecules():
    random = np.random.default_rng(7)
    sizes = 1.0 * random.integers(1, 9, 150)
    sums = sizes * random.lognormal(size=150)
    n = sizes.sum() ** 2 / (sizes**2).sum()
    level = 2 * stats.norm.cdf(stats.t.ppf(0.975, n - 1) * np.sqrt(n / (n - 1))) - 1
    bca = stats.bootstrap(
        (sums, sizes),
        lambda sums, sizes, axis: sums.sum(axis) / sizes.sum(axis),
        paired=True,
        n_resamples=30_000,
        confidence_level=level,
        random_state=random,
    ).confidence_interval
    assert mean_ends(sums, sizes) == pytest.approx(bca, abs=0.02 * np.ptp(bca))


@pytest.mark.parametrize("good", [0, 5, 10])
def test_molecules_that_wholly_succeed_or_fail_count_once(good):
    molecules = np.repeat(np.arange(10), 20)
    low, high = interval("share", 1.0 * (molecules < good), molecules)
    once = wilson(good, 10)
    assert once[0] - 2 < low <= once[0] + 1e-9 and once[1] - 1e-9 <= high < once[1] + 2


def test_conformers_that_are_unlike_do_add_certainty():
    molecules = np.repeat(np.arange(200), 20)
    terms = 1.0 * (np.random.default_rng(6).random(4000) < 0.5)
    assert np.ptp(interval("share", terms, molecules)) < 0.4 * np.ptp(wilson(100, 200))


def test_one_large_molecule_does_not_stand_for_many():
    molecules = np.array([0] * 200 + list(range(1, 10)))
    assert interval("share", np.ones(209), molecules)[0] < wilson(2, 2)[0]


@pytest.mark.parametrize("molecules", [10, 50])
@pytest.mark.parametrize(
    ("row", "least"),
    [
        ("shares", 93),
        ("paired differences of shares", 93),
        ("means, normal", 93),
        ("means, exponential", 90),
    ],
)
def test_coverage_is_as_documented(row, least, molecules):
    assert min(coverages(row, molecules, 3000)) >= least


@pytest.mark.parametrize(("statistic", "truth"), [("rms", 1.25**0.5), ("median", 0.0)])
def test_an_rms_and_a_median_are_covered_though_a_molecules_terms_agree(statistic, truth):
    random, molecules, held = np.random.default_rng(0), np.repeat(np.arange(40), 3), 0
    for _ in range(200):
        terms = random.normal(0, 1, 40)[molecules] + random.normal(0, 0.5, 120)
        low, high = interval(statistic, terms, molecules)
        held += low <= truth <= high
    assert 182 <= held <= 198
