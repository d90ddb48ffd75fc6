import math
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from optbench.errors import InputError
from optbench.gate import results
from optbench.gate.rules import Rules, compare
from optbench.records import Strain
from optbench.tasks.stored import run_metrics
from tests.made_up import ORACLE, outcome, run

pytestmark = pytest.mark.quick


def check(before, after, **rules):
    return compare(run(before), run(after), Rules(**rules))


def blame(comparison):
    return {finding.metric: finding.blamed for finding in comparison.findings if finding.failed}


def test_an_unchanged_run_passes_with_no_tolerance():
    residuals = [0.5, 3, 20, "no"]
    tolerances = dict.fromkeys(["pct_success", "pct_T", "rmsd_mean", "steps_mean"], 0)
    assert check(residuals, residuals, tolerances=tolerances).status == "passed"


def test_a_regression_names_the_metrics_and_the_conformers_worst_first():
    comparison = check([0.5, 0.5, 0.5, 0.5], [0.5, 0.9, 3, "no"])
    assert comparison.status == "failed"
    assert blame(comparison) == {
        "pct_success": ("c2", "c3"),
        "pct_div": ("c3",),
        "pct_T": ("c2", "c1"),
        "residual_kcal": ("c2", "c1"),
        "n_failed": ("c3",),
    }


def test_noise_across_the_threshold_changes_no_verdict():
    assert check([0.995], [1.005]).status == "passed"
    assert list(blame(check([0.985], [1.015]))) == ["pct_success"]


def test_another_oracle_is_allowed_its_error():
    other = run([1.04], oracle=replace(ORACLE, engine="psi4"))
    assert compare(run([0.96]), other, Rules()).status == "passed"


def test_rescuing_a_diverged_conformer_is_an_improvement_though_the_mean_falls():
    comparison = check([0.1, "no"], [0.1, 8])
    assert comparison.status == "passed"
    assert "better in pct_div. Update the baseline" in results.headline(comparison)


def test_a_metric_that_loses_all_its_conformers_fails():
    off = {"pct_success": math.inf, "pct_div": math.inf}
    assert blame(check([3], ["no"], tolerances=off))["pct_T"] == ("c0",)


def test_tolerances_can_be_widened_and_added():
    assert check([2], [2.3], tolerances={"pct_T": 5, "residual_kcal": 0.5}).status == "passed"
    slower = [outcome(2, id="c0", force_calls=40)]
    assert check([2], slower).status == "passed"
    assert "40 calls" in results.to_summary(
        check([2], slower, upper_limits={"force_calls_mean": 30})
    )
    assert blame(check([2], slower, tolerances={"force_calls_mean": 10})) == {
        "force_calls_mean": ("c0",)
    }


def test_without_references_the_energy_drop_is_gated():
    def bare(residual):
        item = outcome(residual, rmsd=None)
        return [replace(item, conformer=replace(item.conformer, optimal_energy=None))]

    assert blame(check(bare(1), bare(2))) == {"energy_drop_kcal": ("c",)}
    assert check(bare(1), bare(1), lower_limits={"pct_success": 0}).status == "failed"


def test_absolute_limits_hold_even_where_nothing_changed():
    residuals = [0.5, 0.5, 3, "no"]
    limits = {"lower_limits": {"pct_success": 90}, "upper_limits": {"pct_div": 1}}
    assert blame(check(residuals, residuals, **limits)) == {
        "pct_success": ("c2", "c3"),
        "pct_div": ("c3",),
    }
    limits = {"lower_limits": {"pct_success": 50}, "upper_limits": {"pct_div": 25}}
    assert check(residuals, residuals, **limits).status == "passed"


@pytest.mark.parametrize(
    "rules",
    [
        {"lower_limits": {"success": 1}},
        {"upper_limits": {"pct_div": math.nan}},
        {"tolerances": {"pct_T": -1}},
        {"tolerances": {"pct_T": math.nan}},
        {"tolerances": {"seconds_mean": 1}},
    ],
)
def test_a_rule_that_makes_no_sense_is_refused(rules):
    with pytest.raises(InputError, match=r"--(min|max|tolerance) "):
        Rules(**rules)


def test_an_incomplete_run_never_passes():
    comparison = check([3, 3], [0, replace(outcome(None, id="c1"), fault="out of memory")])
    assert comparison.status == "incomplete"
    root = ElementTree.fromstring(results.to_junit(comparison))
    assert "c1: out of memory" in root.find(".//error").get("message")
    assert "unscored: out of memory" in results.to_summary(comparison)


def test_junit_counts_the_rules_and_keeps_names_as_text():
    name = ']]><a b="&">\x00'
    comparison = compare(
        run([outcome(0.5, id=name), 0.5], name), run([outcome(name, id=name), 0.5], name), Rules()
    )
    root = ElementTree.fromstring(results.to_junit(comparison))
    assert root.attrib == {"tests": "10", "failures": "3", "errors": "0"}
    assert root.find(".//failure").text.startswith(']]><a b="&"> : +0.50 kcal/mol')
    assert "<a" not in results.to_summary(comparison)


def with_strains(*strains):
    ends = [replace(outcome(0.5, id=f"c{n}"), strain=strain) for n, strain in enumerate(strains)]
    return run(ends, strain="estimate")


@pytest.mark.parametrize(
    ("hard", "rule"),
    [
        (Strain(None, 1, failure="no SCF"), "n_strain_failed"),
        (Strain(0.001, 10, lower_bound=True), "n_strain_lower_bound"),
        (Strain(1.0, 9, converged=True, bonds_changed=True), "n_strain_bonds_changed"),
    ],
)
def test_no_limit_on_strain_is_met_by_a_strain_that_is_unknown(hard, rule):
    easy, rules = Strain(0.001, 3), Rules(upper_limits={"strain_kcal": 1})
    found = compare(with_strains(easy, Strain(0.5, 3)), with_strains(easy, hard), rules)
    assert blame(found) == {rule: ("c1",), "strain_kcal": ("c1",)}
    assert found.findings[-1].after < 1 and "c1" in results.headline(found)
    assert run_metrics(found.run)["pct_settled"] == 50
