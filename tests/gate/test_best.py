"""Each commit is checked against the file that the last one wrote, as in CI."""

import math
from dataclasses import replace

import numpy as np
import pytest

from optbench.gate import results
from optbench.gate.baseline_file import read_baseline, to_baseline
from optbench.gate.best import gated
from optbench.gate.rerun import as_next_baseline
from optbench.gate.rules import Rules, compare
from optbench.records import Run
from optbench.tasks.registry import all_metrics
from tests.made_up import ORACLE, WATER, outcome, run

OFF = dict.fromkeys(gated().keys() & all_metrics().keys(), math.inf)


class Repository:
    def __init__(self, path, first):
        self.path, self.commits = path, 0
        path.write_text(to_baseline(run(first)))

    def commit(self, new, accept=False, **tolerances):
        """Return the metrics that failed. Every geometry has moved, so no score is reused."""
        self.commits += 1
        new = new if isinstance(new, Run) else run(new)
        new = replace(new, outcomes=tuple(map(self.moved, new.outcomes)))
        old = read_baseline(self.path)
        self.last = compare(old, new, Rules(tolerances, accept=accept))
        if self.last:
            self.path.write_text(to_baseline(as_next_baseline(old, new, accept=accept)))
        return [finding.metric for finding in self.last.findings if finding.failed]

    def moved(self, item):
        if item.relaxation.failure:
            return item
        positions = WATER.positions * (1 + 1e-3 * self.commits)
        return replace(item, relaxation=replace(item.relaxation, positions=positions))


@pytest.fixture
def begin(tmp_path):
    return lambda first: Repository(tmp_path / "baseline.json", first)


@pytest.mark.parametrize(
    ("metric", "tolerance", "after"),
    [
        ("residual_kcal", 0.1, lambda n: [2 + 0.04 * n]),
        ("energy_drop_kcal", 0.1, lambda n: [2 + 0.04 * n]),
        ("pct_T", 1, lambda n: [2 + 0.04 * n]),
        ("pct_T_all", 1, lambda n: [2 + 0.04 * n]),
        ("pct_success", 25, lambda n: [2] * n + [0.5] * (10 - n)),
        ("pct_div", 25, lambda n: ["no"] * n + [0.5] * (10 - n)),
        ("rmsd_mean", 0.05, lambda n: [outcome(1, rmsd=0.1 + 0.02 * n)]),
        ("steps_mean", 5, lambda n: [outcome(1, steps=20 + 2 * n)]),
    ],
)
def test_small_losses_add_up(begin, metric, tolerance, after):
    repository = begin(after(0))
    failed = [repository.commit(after(n), **OFF | {metric: tolerance}) for n in (1, 2, 2, 3)]
    assert failed == [[], [], [], [metric]]
    assert "Losses add up" in results.to_summary(repository.last)


def test_losses_that_pass_for_noise_add_up(begin):
    repository = begin([0.99])
    assert [repository.commit([0.99 + 0.015 * n]) for n in (1, 2)] == [[], ["pct_success"]]


def test_a_gain_is_kept(begin):
    repository = begin([outcome(3, gap=100)])
    failed = [repository.commit([outcome(r, gap=100)]) for r in (2, 2.07, 2.03, 2.14)]
    assert failed == [[], [], [], ["residual_kcal"]]
    assert repository.last.findings[3].before == pytest.approx(2)
    assert "best residual_kcal 2.00" in results.to_summary(repository.last)


def test_a_gain_in_one_metric_pays_for_no_loss_in_another(begin):
    repository = begin([outcome(5, rmsd=0.1)])
    failed = [repository.commit([outcome(5 - n, rmsd=0.1 + 0.03 * n)]) for n in (1, 2)]
    assert failed == [[], ["rmsd_mean"]]


def test_a_conformer_cannot_shed_its_mark_by_diverging_for_a_while(begin):
    repository = begin([2, 2])
    assert not repository.commit([2, "no"], pct_div=50)
    assert "residual_kcal" in repository.commit([2, 8], pct_div=50)


def test_a_rescued_conformer_counts_from_its_first_score(begin):
    repository = begin([2, "no"])
    assert not repository.commit([2.04, 8])
    assert "residual_kcal" in repository.commit([2.04, 8.2])


def test_a_wider_tolerance_accepts_nothing_for_good_and_accept_does(begin):
    repository = begin([2])
    assert not repository.commit([3], **OFF)
    assert repository.commit([3]) == ["pct_T", "residual_kcal"]
    assert not repository.commit([3], accept=True)
    assert "--accept takes the loss in pct_T" in results.headline(repository.last)
    assert not repository.commit([3.04])
    assert repository.commit([3.08]) == ["pct_T"]


def test_accept_breaks_no_absolute_limit():
    assert not compare(run([2]), run([3]), Rules(lower_limits={"pct_T": 75}, accept=True))


def test_changing_oracles_allows_their_error_once(begin):
    repository = begin([2])
    assert not repository.commit(run([2.11], oracle=replace(ORACLE, engine="psi4")))
    assert not repository.commit(run([2.11], oracle=replace(ORACLE, engine="psi4")))
    assert "residual_kcal" in repository.commit([2.22])


@pytest.mark.parametrize(("flag", "word"), [("bonds", "bonds"), ("stereo", "stereochemistry")])
def test_only_a_conformer_that_is_newly_another_molecule_fails(begin, flag, word):
    def changed(*places):
        return [outcome(2, id=f"c{n}", **{f"{flag}_changed": n in places}) for n in range(3)]

    name, repository = f"n_{flag}_changed", begin(changed(0))
    assert not repository.commit(changed(0))
    assert repository.commit(changed(1)) == [name]
    assert f"The {word} of 1 conformer newly changed" in results.headline(repository.last)
    assert not repository.commit(["no", 2, 2], **OFF)
    assert not repository.commit(changed(0, 1), **{name: 1})
    assert repository.commit(changed(0, 1, 2), **{name: 1}) == [name]
    assert not repository.commit(changed())
    assert repository.commit(changed(0)) == [name]
    assert not repository.commit(changed(0), accept=True)
    assert not repository.commit(changed(0))


@pytest.mark.parametrize("seed", range(5))
def test_no_run_of_passes_ends_further_below_any_earlier_one_than_the_tolerance(begin, seed):
    random, passed = np.random.default_rng(seed), [np.full(4, 5.0)]
    repository = begin(list(passed[0]))
    for _ in range(30):
        new = passed[-1] + random.normal(0.01, 0.05, 4)
        if not repository.commit(list(new), pct_T=math.inf):
            passed.append(new)
            assert new.mean() <= np.mean(passed, axis=1).min() + 0.1 + 2 * 0.02
            assert not repository.commit(list(new), pct_T=math.inf)
    assert 5 < len(passed) < 31
