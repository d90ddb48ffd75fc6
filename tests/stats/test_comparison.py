import csv
import io
import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

from optbench.report.csv_report import to_csv
from optbench.report.grouping import summarize
from optbench.report.json_report import to_json
from optbench.report.paired import paired_differences
from optbench.stats.comparison import paired_difference
from tests.made_up import run


def against_zero(differences, molecules=None, **flags):
    molecules = np.arange(len(differences)) if molecules is None else molecules
    return paired_difference(1.0 * differences, np.zeros(len(differences)), molecules, **flags)


def excludes_zero(ends):
    return ends is not None and not ends[0] <= 0 <= ends[1]


@given(st.integers(0, 10**6), st.sampled_from([1, 3, 6, 9, 14, 15, 40, 300]), st.integers(1, 12))
def test_a_difference_is_significant_exactly_when_its_interval_excludes_0(seed, count, comparisons):
    random = np.random.default_rng(seed)
    molecules = np.repeat(np.arange(count), random.integers(1, random.choice([2, 9]), count))
    noise = random.standard_t(2, count)[molecules] + random.normal(size=len(molecules))
    terms = noise + random.uniform(-8, 8) / np.sqrt(count)  # often near the threshold
    tied = np.where(random.random(count)[molecules] < 0.5, terms, 0)
    for share, differences in [
        (False, terms),
        (False, tied),
        (False, terms.round()),
        (True, np.sign(terms.round())),
        (True, np.sign(tied)),
    ]:
        found = against_zero(differences, molecules, share=share, comparisons=comparisons)
        assert found.significant == excludes_zero(found.interval) == (found.p_adjusted < 0.05)
        assert not (found.significant and found.too_few)
        if found.interval:
            low, high = found.interval
            assert low - 1e-9 <= found.mean <= high + 1e-9
            assert share or differences.min() <= low <= high <= differences.max()


def test_a_means_interval_ends_where_scipys_permutation_test_begins_to_reject():
    random = np.random.default_rng(0)
    molecules = np.repeat(np.arange(9), random.integers(1, 5, 9))
    terms = random.exponential(size=len(molecules)) - 0.5

    def p_value(shift):
        sums = np.bincount(molecules, terms - shift)
        return stats.permutation_test((sums,), np.sum, permutation_type="samples").pvalue

    found = against_zero(terms, molecules)
    low, high = found.interval
    assert found.p_value == pytest.approx(p_value(0))
    assert max(p_value(low - 1e-6), p_value(high + 1e-6)) < 0.05
    assert min(p_value(low + 1e-6), p_value(high - 1e-6)) >= 0.05


@pytest.mark.parametrize("conformers", [1, 20])
def test_a_share_has_mcnemars_p_value_and_tangos_interval(conformers):
    gains, losses, n = 12, 3, 40
    changes = np.repeat([1, -1, 0], [gains, losses, n - gains - losses])
    found = against_zero(changes.repeat(conformers), np.arange(n).repeat(conformers), share=True)
    assert found.p_value == pytest.approx(stats.chi2.sf((gains - losses - 1) ** 2 / 15, 1))
    for d in np.array(found.interval) / 100:
        q = optimize.minimize_scalar(  # the likeliest rate of losses, found numerically
            lambda q, d=d: -np.log([q + d, q, 1 - 2 * q - d]) @ [gains, losses, n - 15],
            bounds=(max(0, -d), (1 - d) / 2),
        ).x
        z = (abs(gains - losses - n * d) - 1) / np.sqrt(n * (2 * q + d * (1 - d)))
        assert z == pytest.approx(1.96, abs=1e-3)


def test_two_runs_that_agree_on_a_few_molecules_may_still_differ():
    found = against_zero(np.zeros(200), np.arange(200) // 20, share=True)
    assert found.interval == pytest.approx(against_zero(np.zeros(10), share=True).interval)
    assert found.interval[1] > 30 and (found.n, found.n_molecules) == (200, 10)


@pytest.mark.parametrize("molecules", [40, 4000])
def test_pairing_finds_a_small_steady_difference(molecules):
    random = np.random.default_rng(4)
    first, gaps = random.normal(0, 10, molecules), random.normal(0.2, 0.1, molecules)
    found = paired_difference(first, first - gaps, np.arange(molecules))
    expected = stats.ttest_1samp(gaps, 0).confidence_interval()
    assert found.significant
    assert found.interval == pytest.approx(expected, abs=0.05 * np.ptp(expected))


@pytest.mark.parametrize("molecules", [10, 40])
def test_noise_is_called_a_difference_one_time_in_twenty(molecules):
    pairs = np.random.default_rng(5).normal(size=(600, 2, molecules))
    found = [paired_difference(a, b, np.arange(molecules)).significant for a, b in pairs]
    assert 0.03 < np.mean(found) < 0.07


def test_five_molecules_cannot_show_a_difference_and_six_can():
    five, six = (against_zero(np.ones(n)) for n in (5, 6))
    assert (five.p_value, five.interval, five.too_few) == (2 / 32, None, True)
    assert (six.p_value, six.interval, six.too_few) == (2 / 64, (1, 1), False)
    assert [against_zero(np.ones(n), share=True).significant for n in (5, 6)] == [False, True]


def test_only_conformers_that_count_in_both_are_compared():
    first, second = np.array([1.0, np.nan, 5.0]), np.array([np.nan, 2.0, 3.0])
    found = paired_difference(first, second, np.arange(3))
    assert (found.mean, found.n, found.significant) == (2, 1, False)
    assert paired_difference(first[:2], second[:2], np.arange(2)) is None


def table_and_json(*runs):
    report = summarize(runs)
    sheet = paired_differences(report.groups[0])
    pairs = json.loads(to_json(report))["comparisons"]
    return sheet, {f"{pair['first']} vs {pair['second']}": pair["differences"] for pair in pairs}


def test_a_table_allows_for_its_number_of_comparisons_and_the_json_agrees():
    runs = [run([0.1 * (place + 1)] * 7, name) for place, name in enumerate("abc")]
    assert table_and_json(*runs[:2])[0].rows[0][1].text == "yes: pct_T"  # 2 × 2 / 2**7 < 0.05
    sheet, pairs = table_and_json(*runs)
    assert not sheet.rows  # every row would be too few to tell
    assert "the 4 comparisons, to hold together at 95 % (Bonferroni)" in sheet.notes[0]
    for label in ("a vs b", "b vs c"):
        found = pairs[label]["pct_T"]
        assert not found["significant"]
        assert (found["p_value"], found["p_adjusted"], found["interval"]) == (1 / 64, 1 / 16, None)
    assert pairs["a vs c"]["pct_T"]["n_comparisons"] == 1


def test_no_end_beside_a_yes_is_rounded_to_0():
    sheet, _ = table_and_json(run([0.5] * 12, "a"), run([0.502] * 12, "b"))
    _, verdict, pct, _ = sheet.rows[0]
    assert (verdict.text, pct.text, pct.ends) == ("yes: pct_T", "+0.02", ("0.02", "0.02"))


def test_new_columns_of_the_csv_follow_those_of_release_0_4():
    (row,) = csv.DictReader(io.StringIO(to_csv(summarize([run([0.5, None])]))))
    columns = list(row)
    assert [columns.index(name) for name in ("pct_T", "failures", "n_tuned_on")] == [17, 56, 103]
    assert columns.index("warnings") > 103 and "is incomplete" in row["warnings"]
