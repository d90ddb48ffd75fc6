"""The figures of a run that has not scored everything come from a fair sample."""

import pytest

import optbench as api
from optbench.store.shards import work_order
from tests.runs.support import interrupted, results, write_set


@pytest.fixture(scope="module")
def failures_first(tmp_path_factory):
    """MMFF has no parameters for the first 6 of these 24."""
    molecules = ("FB(F)F",) * 6 + ("CO",) * 18
    return write_set(tmp_path_factory.mktemp("set") / "set.db", molecules)


def scored(run):
    return {outcome.conformer.id for outcome in run.outcomes if outcome.score}


def test_an_interrupted_run_shows_the_start_of_the_random_order(failures_first, tmp_path):
    with interrupted("score", after=12):
        api.run("mmff", failures_first, out=tmp_path, workers=1, steps=20)
    (run,) = api.load_runs(tmp_path)
    order = work_order(outcome.conformer.id for outcome in run.outcomes)
    assert 0 < len(scored(run)) < 24 and scored(run) == set(order[: len(scored(run))])
    assert api.run_metrics(run)["pct_div"] < 45  # it is 25 in all, and was 55 in the store


def test_precision_keeps_to_its_own_sample_after_a_limit(failures_first, tmp_path):
    common = {"workers": 1, "steps": 20}
    api.run("mmff", failures_first, out=tmp_path / "runs", limit=6, **common)
    api.run("mmff", failures_first, out=tmp_path / "runs", precision=30, **common)
    (clean,) = api.run("mmff", failures_first, out=tmp_path / "clean", precision=30, **common)
    stored = api.load_runs(tmp_path / "runs")[-1]
    assert stored.complete and len(scored(clean)) < 24
    assert results(stored) == results(clean)


def test_a_report_says_where_names_hide_that_conformers_are_alike(failures_first, tmp_path):
    api.run("mmff", failures_first, out=tmp_path, workers=1, steps=0, oracle="none")
    assert "24 names stand for 2 molecules" in api.report(tmp_path, format="md")
