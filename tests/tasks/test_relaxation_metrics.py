import math
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from optbench.records import Outcome, Protocol, Score
from optbench.tasks.registry import all_metrics
from optbench.tasks.relaxation.metrics import PCT_DIV, PCT_T, judge
from optbench.tasks.stored import run_metrics, summary_of
from tests.made_up import ORACLE, outcome, run

pytestmark = pytest.mark.quick

METRICS = all_metrics()
ENERGY_METRICS = [name for name in METRICS if name.endswith("kcal") or name.startswith("pct_")]
ENERGY_METRICS.remove("pct_converged")


def with_conformer(item, **fields):
    return replace(item, conformer=replace(item.conformer, **fields))


def test_each_metric_has_its_own_denominator():
    outcomes = [
        outcome(0.5, id="success", rmsd=0.1),
        outcome(-1, id="deeper", rmsd=0.7),
        outcome(5, id="missed", rmsd=0.4, converged=False, steps=500, force_calls=501),
        outcome(20, id="rose", rmsd=9.0),
        outcome("no parameters", id="failed"),
    ]
    found = run_metrics(run(outcomes))
    expected = {
        "n": 5,
        "n_unscored": 0,
        "pct_div": 40,
        "pct_success": 40,
        "pct_success_nondiv": 200 / 3,
        "pct_T": (95 + 110 + 50) / 3,
        "pct_T_all": (95 + 110 + 50 - 100) / 4,
        "residual_kcal": 1.5,
        "energy_drop_kcal": 8.5,
        "rmsd_mean": 0.4,
        "rmsd_std": math.sqrt(0.06),
        "pct_converged": 60,
        "steps_mean": 140,
        "force_calls_mean": 141,
        "seconds_mean": 0.5,
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_an_energy_that_rose_is_no_success_however_small_the_residual():
    verdict = judge(outcome(0.6, gap=0.5), ORACLE.error)
    assert (verdict.diverged, verdict.success) == (True, False)
    assert verdict.reason == "the energy rose by 0.1 kcal/mol"


def test_an_energy_equal_to_the_start_did_not_diverge():
    verdict = judge(outcome(10), ORACLE.error)
    assert (verdict.diverged, verdict.pct) == (False, 0)


def test_an_scf_that_fails_is_divergence():
    failed = replace(outcome(0), score=Score(None, "the SCF did not converge"))
    assert judge(failed, ORACLE.error).reason == "the SCF did not converge"
    found = run_metrics(run([failed]))
    assert (found["pct_div"], found["pct_success"], found["rmsd_mean"]) == (100, 0, None)


def test_a_fault_of_the_machine_is_not_divergence():
    faulty = replace(outcome(None, id="x"), fault="out of memory")
    verdict = judge(faulty, ORACLE.error)
    assert (verdict.diverged, verdict.reason) == (None, "out of memory")
    assert verdict.success is None
    found = run_metrics(run([0.5, faulty]))
    assert (found["n_unscored"], found["pct_div"], found["pct_success"]) == (1, 0, 100)


def test_a_failed_relaxation_joins_the_denominators_only_at_its_turn():
    waiting = replace(outcome("no parameters", id="x"), score=None)
    assert judge(waiting, ORACLE.error).diverged is True
    found = run_metrics(run([0.5, waiting]))
    assert (found["n_unscored"], found["n_diverged"], found["pct_div"]) == (0, 1, 0)


@pytest.mark.parametrize(("residual", "diverged"), [(0.05, False), (0.2, True)])
def test_a_start_at_the_minimum_has_no_pct_and_diverges_only_beyond_the_error(residual, diverged):
    found = run_metrics(run([5, outcome(residual, gap=0.006, id="flat")]))
    assert found["pct_T"] == found["pct_T_all"] == pytest.approx(50)
    assert found["n_pct_undefined"] == 1
    assert (found["pct_div"], found["pct_success"]) == ((50, 0) if diverged else (0, 50))


def test_pct_is_defined_from_a_gap_of_ten_microhartree():
    assert judge(outcome(0, gap=0.0063), ORACLE.error).pct == pytest.approx(100)


def test_without_e_opt_there_is_the_drop_and_divergence():
    outcomes = [with_conformer(outcome(r, id=str(r)), optimal_energy=None) for r in (4, 11, "no")]
    found = run_metrics(run(outcomes))
    assert (found["energy_drop_kcal"], found["pct_div"]) == pytest.approx((6, 200 / 3))
    assert found["pct_success"] is found["pct_T"] is found["residual_kcal"] is None
    assert found["n_without_reference"] == 3


def test_without_an_oracle_there_is_rmsd_and_cost():
    found = run_metrics(run([None, None], oracle=None))
    assert [found[name] for name in ENERGY_METRICS] == [None] * len(ENERGY_METRICS)
    assert (found["rmsd_mean"], found["steps_mean"]) == (0.1, 20)


def test_nothing_to_average_is_null():
    found = run_metrics(run([Outcome(outcome(0).conformer)]))
    assert [found[name] for name in METRICS] == [None] * len(METRICS)


def test_flags_are_counted():
    flagged = outcome(3, id="x", bonds_changed=True, rmsd_cut_short=True)
    found = run_metrics(run([0.85, 0.95, 1.05, 1.15, flagged]))
    assert [found[f"n_{n}"] for n in ("near_threshold", "bonds_changed", "rmsd_cut_short")] == [
        2, 1, 1,
    ]  # fmt: skip


def test_an_earlier_step_is_judged_by_its_own_score():
    failed_later = replace(outcome("non-finite forces"), step_scores={10: outcome(4).score})
    early = summary_of(run([failed_later], protocol=Protocol(score_at=(10,)))).at_steps[10]
    assert (early.value(PCT_T), early.value(PCT_DIV)) == pytest.approx((60, 0))


RESIDUALS = st.one_of(
    st.integers(-500, 5000).map(lambda n: n / 100 + 0.003), st.none(), st.just("no")
)
OUTCOMES = st.lists(st.tuples(RESIDUALS, st.sampled_from([0, 0.001, 0.5, 10, 40])), min_size=1).map(
    lambda pairs: [outcome(r, gap=gap, id=f"c{i}") for i, (r, gap) in enumerate(pairs)]
)


@given(OUTCOMES)
def test_metrics_are_finite_or_null_and_agree_with_each_other(outcomes):
    found = run_metrics(run(outcomes))
    assert all(number is None or math.isfinite(number) for number in found.values())
    assert found["n_scored"] + found["n_unscored"] == len(outcomes)
    if found["pct_success_nondiv"] is not None:
        kept = 1 - found["pct_div"] / 100
        assert found["pct_success"] == pytest.approx(found["pct_success_nondiv"] * kept)
    assert found["pct_T"] is None or found["pct_T"] >= max(0, found["pct_T_all"] - 1e-9)


@given(OUTCOMES, st.randoms(use_true_random=False))
def test_the_order_of_conformers_does_not_matter(outcomes, random):
    assert run_metrics(run(random.sample(outcomes, len(outcomes)))) == run_metrics(run(outcomes))


@given(OUTCOMES, st.floats(-1e5, 1e5))
def test_the_zero_of_energy_does_not_matter(outcomes, shift):
    def shifted(item):
        e_0, e_opt = item.conformer.energy + shift, item.conformer.optimal_energy + shift
        if item.score and item.score.energy is not None:
            item = replace(item, score=Score(item.score.energy + shift))
        return with_conformer(item, energy=e_0, optimal_energy=e_opt)

    expected = pytest.approx(run_metrics(run(outcomes)), abs=1e-4)
    assert run_metrics(run(map(shifted, outcomes))) == expected


@given(OUTCOMES)
def test_diverging_never_raises_pct_success(outcomes):
    before = run_metrics(run(outcomes))["pct_success"] or 0
    assert run_metrics(run([outcome("no", id="c0"), *outcomes[1:]]))["pct_success"] <= before


@given(OUTCOMES)
def test_an_unscored_conformer_changes_no_score(outcomes):
    before, after = (run_metrics(run(outcomes + more)) for more in ([], [outcome(None, rmsd=9)]))
    for name in [*ENERGY_METRICS, "rmsd_mean", "rmsd_std"]:
        assert before[name] == after[name]
