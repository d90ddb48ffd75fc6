"""What qualifies a run's figures reaches the reader of every format."""

import csv
import io
import json
from dataclasses import replace

import pytest

from optbench.conformer import Skipped
from optbench.gate import api, results
from optbench.gate.baseline_file import read_baseline
from optbench.gate.rules import Rules, compare
from optbench.records import Protocol
from optbench.report.formats import render
from optbench.report.grouping import summarize
from optbench.tasks.stored import counts_of, run_metrics, summary_of
from tests.made_up import outcome, run

pytestmark = pytest.mark.quick

FAILED = outcome("no such file", id="plug")
RAISED = replace(FAILED, relaxation=replace(FAILED.relaxation, raised=True))
SKIPPED = Skipped("record 3 (<b id=made>|)", "it has no atoms")
RUN = run([0.5, "no parameters", RAISED], skipped=(SKIPPED,))


def words(runs, format, **options):
    return " ".join(render(summarize(runs, **options), format).split())


@pytest.mark.parametrize("format", ["table", "md", "latex", "html"])
def test_the_notes_count_errors_and_skipped_records_and_give_doubts(format):
    runs = [replace(RUN, doubts=("It is stale.",))]
    text, found = (
        words(runs, format, verbose=True),
        {n.code: n for n in summarize(runs).all_notices},
    )
    assert (found["raised"].values["ids"], found["skipped-records"].values["n"]) == (["plug"], 1)
    assert "raised an error on 1 conformer" in text
    assert "left out 1 record of the set" in text and "model: It is stale." in text
    if format in ("table", "md"):
        assert "raised: no such file" in text and "diverged: no parameters" in text
    if format in ("md", "html"):
        assert SKIPPED.reason in text and "<b id" not in text.replace("\\<", "")


def test_programs_get_the_counts():
    (found,) = json.loads(render(summarize([RUN]), "json"))["runs"]
    assert [c["raised"] for c in found["conformers"]] == [False, False, True]
    assert found["skipped"] == [vars(SKIPPED)]
    (row,) = csv.DictReader(io.StringIO(render(summarize([RUN]), "csv")))
    assert "plug: raised: no such file" in row["failures"]
    for figures in (found, row, run_metrics(RUN)):
        assert [int(figures[n]) for n in ("n_diverged", "n_raised", "n_skipped")] == [2, 1, 1]


def test_an_error_is_told_apart_at_each_scored_step():
    stepped = run(
        [replace(RAISED, step_scores={5: RAISED.score})], protocol=Protocol(score_at=(5,))
    )
    assert counts_of(summary_of(stepped).at_steps[5])["n_raised"] == 1


def test_a_baseline_keeps_them_and_says_so(tmp_path, capsys):
    api.baseline(RUN, output=tmp_path / "baseline.json")
    assert "1 conformer on which outside code raised" in " ".join(capsys.readouterr().err.split())
    read = read_baseline(tmp_path / "baseline.json")
    assert (run_metrics(read)["n_raised"], read.skipped) == (1, (SKIPPED,))
    assert "lacks 1 record" in results.to_summary(compare(read, read, Rules()))


def test_many_conformers_of_five_molecules_are_too_few_to_tell():
    def made(name, residual):
        return run([outcome(residual, id=f"c{n}", molecule=f"m{n % 5}") for n in range(50)], name)

    assert "too few to tell" in words([made("a", 0.5), made("b", 3)], "md")
