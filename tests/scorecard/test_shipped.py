"""The shipped results are current, and the README repeats its figures from their source."""

import re

import numpy as np
import pytest

import optbench
from optbench.cards import bundled_cards, bundled_folder
from optbench.scorecard.results import read_results, shipped_results
from optbench.scorecard.suite import find_suite
from optbench.tasks.stored import summary_of
from tests.support import ROOT

README = (ROOT / "README.md").read_text("utf-8")
QUICK = find_suite("quick")
# The first conformers of each set. Those of the last two are whole molecules or scans.
SAMPLE = {"relaxation": 1, "forces": 20, "conformers": 13, "torsions": 24}


@pytest.mark.quick
def test_each_shipped_result_is_of_todays_suites_and_has_a_row():
    files = sorted(bundled_folder("calculators").glob("*.json.gz"))
    for path, result in zip(files, shipped_results(), strict=True):
        assert path.name == f"{result.calculator.name}.json.gz" and path.stat().st_size < 300_000
        assert result.calculator.name in bundled_cards("calculators") and not result.wrong_forces
        assert result.lacks(find_suite(result.suite)) == result.lacks(QUICK) == []
        assert result.paper.identity == QUICK.paper.identity
    card = optbench.scorecard()
    assert len(card.rows) == len(files) and all(row.shipped for row in card.rows)
    lines = str(card).splitlines()
    assert max(map(len, lines)) <= 80 and sum(line.startswith("─") for line in lines) == 1


@pytest.mark.parametrize("name", ["mmff", "xtb"])
@pytest.mark.parametrize("measure", SAMPLE)
def test_a_sample_of_a_shipped_result_is_recomputed(name, measure, tmp_path):
    (result,) = read_results(bundled_folder("calculators") / f"{name}.json.gz")
    first = next(m for m in QUICK.measures if m.name == measure)
    more = [m for m in QUICK.measures if m.run_key == first.run_key and m is not first]
    keywords = {**first.keywords, **{k: v for m in more for k, v in m.added.items()}}
    (run,) = optbench.run(
        name, first.data, task=first.task, limit=SAMPLE[measure], out=tmp_path, **keywords
    )
    summary = summary_of(run)
    for each in (first, *more):
        stored = result.of(each)
        terms = dict(zip(stored.ids, np.array(stored.terms, float), strict=True))
        expected = [terms[a.outcome.conformer.id] for a in summary.assessments]
        assert summary.terms(each.metric) == pytest.approx(expected, abs=0.02, nan_ok=True)
    for outcome in (o for o in run.outcomes if o.relaxation):
        end = np.array(result.of(first).terminal[outcome.conformer.id].split(), float)
        assert outcome.terminal_positions.ravel() == pytest.approx(end, abs=0.05)


def test_the_readmes_scorecard_has_the_figures_of_the_leaderboard():
    def rows(text):
        lines = (line.strip("| ") for line in text.splitlines() if line.startswith("|"))
        return [tuple(cell.strip(" `") for cell in line.split("|")) for line in lines]

    leaderboard = (ROOT / "docs/leaderboard.md").read_text("utf-8")
    shipped = [(row[1], *row[3:]) for row in rows(leaderboard)]
    readme = [row for row in rows(README.partition("\n## ")[0]) if row[-1][-1].isdigit()]
    assert len(readme) >= 6 and readme == [row for row in shipped if row in readme]


def test_each_figure_of_the_readmes_results_is_on_the_page_of_results():
    def figures(text):
        return set(re.findall(r"[\d.]+ \[[-\d., ]+\]", text))

    readme = figures(README)
    source = figures((ROOT / "docs/methods/results.md").read_text("utf-8"))
    assert len(readme) >= 8 and readme - source == set()
