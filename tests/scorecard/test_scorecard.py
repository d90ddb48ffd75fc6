"""Whole scorecards: their figures, their files and formats, and their gate."""

import gzip
import json
import re
import shutil
import statistics
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.stats import rankdata

import optbench as api
from optbench.cards import bundled_folder
from optbench.scorecard.formats import render
from optbench.scorecard.page import worst_molecules
from optbench.tables import ABSENT
from tests import broken_calculators
from tests.broken_calculators import sound
from tests.gate.test_broken_calculators import BROKEN, WRONG_FORCES
from tests.runs.support import card as plugin_card
from tests.runs.support import write_set
from tests.scorecard.suites import MEASURES, forces_suite, write_suite
from tests.support import lacking, optbench

AWKWARD = r"</style><b>\input{x} [bold]|*a*"


@pytest.fixture(scope="module")
def suite(tmp_path_factory):
    return write_suite(tmp_path_factory.mktemp("suite"))


@pytest.fixture(scope="module")
def card(suite):
    names = ["mmff", AWKWARD, "xtb"]
    out = suite.parent / "out"
    return api.scorecard(["mmff", "uff", "xtb"], name=names, suite=suite, out=out, workers=1)


def test_each_figure_is_that_of_an_ordinary_run_and_rows_go_by_mean_rank(card, suite):
    runs = json.loads(api.report(suite.parent / "out", format="json"))["runs"]
    for row in card.rows:
        own = [run for run in runs if run["calculator"] == row.calculator]
        by_task = {run["task"]: run for run in own if run["provenance"]["protocol"]["fmax"] == 0.02}
        by_task["accuracy"] = next(run for run in own if run["task"] == "accuracy")
        conformers = by_task["relaxation"]["conformers"]
        expected = [
            statistics.median(np.inf if c["diverged"] else c["residual_kcal"] for c in conformers),
            by_task["relaxation"]["pct_true_minimum"],
            by_task["accuracy"]["forces_mae_kcal"],
            by_task["minima"]["dde_mae_kcal"],
            by_task["torsions"]["relative_mae_kcal"],
        ]
        assert row.measures == pytest.approx(dict(zip(MEASURES, expected, strict=True)), abs=1e-6)
        (paper,) = (
            r
            for r in own
            if r["task"] == "relaxation" and r["provenance"]["protocol"]["fmax"] < 0.02
        )
        assert row.paper["pct_T"] == paper["pct_T"] and row.pct_covered == 100
    losses = np.array([list(row.measures.values()) for row in card.rows]) * [1, -1, 1, 1, 1]
    means = rankdata(losses, axis=0).mean(axis=1)
    assert [row.mean_rank for row in card.rows] == pytest.approx(sorted(means))
    assert card.rows[0].calculator == "xtb" and card.complete


def test_the_table_fits_a_terminal_and_says_where_each_row_stands(card):
    assert max(map(len, str(card).splitlines())) <= 80
    assert re.search(r"^1 +→ xtb ", str(card), re.MULTILINE)
    places = [each for each in card.notices if each.code == "place"]
    assert [each.values["label"] for each in places] == [row.calculator for row in card.rows]
    assert "forces" in places[0].values["strongest"]
    assert "too-few-to-rank" in [each.code for each in card.notices]
    assert all(row.tied_with_previous for row in card.rows[1:])


def test_a_second_command_computes_nothing_and_takes_a_colleagues_results(card, suite, tmp_path):
    (tmp_path / "theirs.json").write_text(render(card, "json", False))
    shutil.copytree(suite.parent, tmp_path / "moved")
    arguments = "--suite", "moved/mine.toml", "--out", "moved/out", "--format", "json"
    given = "--with", "theirs.json", "--with", "moved/out/mine/xtb.json.gz"
    done = optbench("scorecard", "--calc", "mmff", *arguments, *given, cwd=tmp_path)
    assert "0/" not in done.stderr
    rows = json.loads(done.stdout)["rows"]
    assert sorted(row["calculator"] for row in rows) == sorted(["mmff", "mmff", AWKWARD, "xtb"])
    theirs = {row.calculator: row.measures for row in card.rows}
    assert all(row["measures"] == theirs[row["calculator"]] and not row["shipped"] for row in rows)


def test_a_result_of_another_version_of_a_suite_is_refused(card, suite, tmp_path):
    folder = shutil.copytree(suite.parent, tmp_path / "copy")
    given = {"suite": folder / "mine.toml", "with_": folder / "out/mine/xtb.json.gz"}
    assert len(api.scorecard(**given).rows) == 1
    for name, old, new, lacks in [
        ("mine.toml", "steps = 40", "steps = 41", "conformers, torsions"),
        ("mine.toml", "paper =", "revision = 2\npaper =", "relaxation, true minima, forces and 2"),
        ("scans.xyz", "anion", "onion", "torsions"),
    ]:
        text = (folder / name).read_text()
        (folder / name).write_text(text.replace(old, new))
        with pytest.raises(api.InputError, match=f"lacks {lacks}"):
            api.scorecard(**given)
        (folder / name).write_text(text)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda text: text[:-9],
        lambda text: "[]",
        lambda text: text.replace('"format_version": 1', '"format_version": 2'),
        lambda text: re.sub(r'"terms": \[[^,]*,', '"terms": [', text),
        lambda text: re.sub(r'"terms": \[[^,]*,', '"terms": [NaN,', text),
        lambda text: re.sub(r'"atoms": \[[^,]*,', '"atoms": [999999999,', text),
        lambda text: text.replace('"name": "xtb"', r'"name": "\ud800"'),
    ],
)
def test_a_damaged_result_is_an_input_error(card, suite, tmp_path, spoil):
    text = gzip.decompress((suite.parent / "out/mine/xtb.json.gz").read_bytes()).decode()
    (tmp_path / "bad.json").write_text(spoil(text))
    with pytest.raises(api.InputError, match=r"bad\.json"):
        api.scorecard(suite=suite, with_=tmp_path / "bad.json")


def test_each_cell_of_the_page_leads_to_its_worst_molecules_and_names_stay_text(card):
    page = render(card, "html", False)
    cells = re.findall(r'href="#(worst-[\d-]+)"', page)
    assert len(cells) == 15 and cells == re.findall(r'id="(worst-[\d-]+)"', page)
    assert "<b>\\input" not in page and page.count("</style>") == page.count("<style")
    assert "<script" not in page and "time of a force call" in page
    last = card.rows[-1].measured[card.suite.measures[2]]
    worst = last.molecules[np.argmax(last.terms)]
    assert re.search("<b>(.*?)</b>", page.partition('id="worst-3-3"')[2])[1] == worst
    assert r"\input" not in render(card, "latex", True) and r"\|\*a\*" in render(card, "md", True)


def test_a_measure_keeps_the_notes_on_its_own_metric(tmp_path):
    measure = '[[measures]]\ndata = "drug-{}"\ntask = "{}"\nmetric = "{}_mae_kcal"\n'.format
    text = measure("torsions", "energies", "barrier") + measure("torsions", "energies", "relative")
    (tmp_path / "a.toml").write_text(text + measure("conformers", "minima", "dde"))
    card = api.scorecard("uff", suite=tmp_path / "a.toml", out=tmp_path, workers=1)
    notes = {"barrier-skipped", "worse-than-flat", "dde-far-off"}
    kept = [notes & set(each.warnings.values()) for each in card.rows[0].measured.values()]
    assert kept == [{"barrier-skipped"}, set(), {"worse-than-flat", "dde-far-off"}]
    assert notes <= {each.code for each in card.notices}


def test_molecules_out_of_a_models_range_are_marked_and_do_not_hide_its_worst():
    shipped = bundled_folder("calculators") / "ani1ccx.json.gz"
    card = api.scorecard(with_=shipped)
    (row,) = (each for each in card.rows if not each.shipped)
    assert re.search(r"\+ ani1ccx +\S+ +‡∞ +‡50 +†\S+ +†\S+ +†\S+$", str(card), re.MULTILINE)
    said = {each.code: each.values for each in card.notices}
    assert said["figures-count-failures"]["names"] == ["relaxation", "true minima"]
    assert said["first-without-result"]["why"] in row.timed.reasons.values()
    assert r"$\ddagger$$50$" in render(card, "latex", False)
    shown = [each["value"] for each in worst_molecules(row, card.suite.measures[-1])]
    assert shown[:2] == [ABSENT] * 2 and float(shown[2]) >= float(shown[4]) > 0
    (uff,) = (each for each in card.rows if each.calculator == "uff")
    assert [each["value"] for each in worst_molecules(uff, card.suite.measures[1])] == ["0"]


def test_the_latex_compiles(card, tmp_path):
    if not shutil.which("pdflatex"):
        lacking("pdflatex is not installed")
    start = r"\documentclass{article}\usepackage{booktabs}\begin{document}"
    (tmp_path / "a.tex").write_text(f"{start}\n{render(card, 'latex', True)}\\end{{document}}\n")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stdout


def test_no_broken_calculator_ranks_above_its_model_without_a_warning(suite, tmp_path):
    text = suite.read_text().partition("\n\n")[2]  # without the paper's figures
    (plain := suite.with_name("plain.toml")).write_text(text)
    names = [*BROKEN, "sound"]
    models = [getattr(broken_calculators, name) for name in names]
    found = api.scorecard(models, suite=plain, out=tmp_path, workers=1)
    order = [row.calculator for row in found.rows]
    assert order[0] == "sound" and set(order[-len(WRONG_FORCES) :]) == set(WRONG_FORCES)
    warnings = " ".join(each for each in found.notices if each.is_warning)
    assert [name for name in names if name not in warnings] == ["sound"]
    assert found.rows[order.index("fails_on_large")].pct_covered < 100 and "†" in str(found)
    assert "$\\dagger$" in render(found, "latex", False)


def test_a_live_model_is_measured_anew_and_can_be_a_baseline(tmp_path):
    suite = forces_suite(tmp_path, limit=1)
    found = api.scorecard(sound(), name="epoch 1", suite=suite, out=tmp_path)
    (row,), (run,) = found.rows, found.runs
    forces = api.run_metrics(run)["forces_mae_kcal"]
    assert row.calculator == "epoch 1" and [*row.measures.values()] == pytest.approx([forces])
    api.baseline(found, output=tmp_path / "b.json")
    assert api.check(tmp_path / "b.json", sound()) and not api.check(tmp_path / "b.json", "uff")


def test_an_unfinished_calculator_gets_no_row_and_no_file(tmp_path):
    dying = plugin_card(tmp_path, fault="SIGKILL")
    arguments = "--suite", forces_suite(tmp_path), "--calc", dying, "--calc", "mmff"
    done = optbench("scorecard", *arguments, "--format", "json", cwd=tmp_path, expect=3)
    found = json.loads(done.stdout)
    assert [row["calculator"] for row in found["rows"]] == ["mmff"] and not found["complete"]
    assert "row-unfinished" in [each["code"] for each in found["notices"]]
    assert [path.name for path in tmp_path.glob("scorecard/forces/*")] == ["mmff.json.gz"]


def weighted_card(folder):
    """Write a plug-in whose forces are MMFF's, times the number in a file."""
    (folder / "weights.txt").write_text("1.0")
    (folder / "model.py").write_text(
        "from pathlib import Path\n"
        "from tests.broken_calculators import sound\n"
        "class make(sound):\n"
        "    scale = float(Path(__file__).with_name('weights.txt').read_text())\n"
        "    def change(self, geometry, energy, forces):\n"
        "        return self.scale * energy, self.scale * forces\n"
    )
    return f"{folder / 'model.py'}:make"


def test_neither_a_row_nor_a_baseline_is_of_weights_that_have_changed(tmp_path, monkeypatch):
    model, suite = weighted_card(tmp_path), forces_suite(tmp_path, limit=1)
    suite.write_text(f"{suite.read_text()}\n{suite.read_text().replace('= 1', '= 2')}\nname = 'b'")
    given = {"suite": suite, "out": tmp_path / "out", "workers": 1}
    api.scorecard(model, **given)

    def overwrite(line):
        if line.endswith(": b"):
            (tmp_path / "weights.txt").write_text("1.1")

    monkeypatch.setattr(sys.modules["optbench.scorecard.api"], "say", overwrite)
    with pytest.raises(api.InputError, match=r"weights\.txt changed while this command ran"):
        api.scorecard(model, **given)
    with pytest.raises(api.InputError, match="has changed, and has been run since"):
        api.baseline(tmp_path / "out", output=tmp_path / "b.json")
    (earlier,) = tmp_path.glob("out/forces/*.gz")
    assert len(api.baseline(earlier, output=tmp_path / "b.json")) == 2


def test_no_input_is_overwritten_and_the_papers_figures_are_of_the_suites_set(card, suite):
    out, result = suite.parent / "out", suite.parent / "out/mine/xtb.json.gz"
    for keywords in ({"calc": "xtb"}, {"output": suite}):
        with pytest.raises(api.InputError, match="would overwrite"):
            api.scorecard(suite=suite, out=out, with_=result, **keywords)
    (other := suite.with_name("other.toml")).write_text(
        suite.read_text().replace('paper = "starts.db"', 'paper = "demo"')
    )
    same, moved = (api.scorecard(suite=s, with_=result).rows[0].paper for s in (suite, other))
    assert same["pct_T"] > 99 and set(moved.values()) == {None}


def test_a_check_says_where_its_rules_do_not_guard_a_measure(tmp_path):
    data, file = str(write_set(tmp_path / "a.db", ["CO"])), tmp_path / "b.json"
    keys = {"data": data, "task": None, "metric": "steps_mean", "statistic": "median"}
    found = api.scorecard("mmff", suite=forces_suite(tmp_path, **keys), out=tmp_path, workers=1)
    api.baseline(found, output=file)
    assert [each.code for each in api.check(file).warnings] == ["measure-without-rule"]
    strict = api.check(file, max={"steps_mean": 1, "a steps:steps_mean": 999})
    assert not strict and [each.code for each in strict.warnings] == ["rule-on-the-mean"]


def test_one_file_gates_every_measure(card, suite, tmp_path):
    out, file = suite.parent / "out", tmp_path / "baseline.json"
    with pytest.raises(api.InputError, match="several scorecards"):
        api.baseline(out, output=file)
    optbench("baseline", out, "--calc", "mmff", "--output", file)
    parts = ["relaxation and true minima", "forces", "conformers", "torsions"]
    same = api.check(file, new_baseline=tmp_path / "next.json", workers=1)
    assert same.status == "passed" and list(same.parts) == parts
    assert len(json.loads((tmp_path / "next.json").read_text())["runs"]) == 4

    outputs = "--junit", tmp_path / "junit.xml", "--summary", tmp_path / "summary.md"
    done = optbench("check", "--baseline", file, "--calc", "uff", *outputs, expect=1)
    root = ElementTree.parse(tmp_path / "junit.xml").getroot()
    failed = {case.get("name").split()[0] for case in root.findall("*/testcase[failure]")}
    assert failed >= {"residual_kcal", "forces_mae_kcal", "relative_mae_kcal"}
    assert {m.metric.name for m in card.suite.measures} <= {each.metric for each in same.findings}
    assert len(root) == 4 and int(root.get("failures")) >= len(failed)
    assert done.stdout.splitlines()[-1] == f"FAILED: {', '.join(parts)}."
    assert "torsions: FAILED" in (tmp_path / "summary.md").read_text()

    limited = api.check(file, max={"torsions:rmsd_mean": 0, "forces_mae_kcal": 1e3}, workers=1)
    assert [name for name, part in limited.parts.items() if not part] == ["torsions"]
    for rule in ("strain_kcal", "forces:rmsd_mean", "nothing:rmsd_mean"):
        with pytest.raises(api.InputError, match="No run of this scorecard has"):
            api.check(file, max={rule: 1})


def test_a_runs_id_still_gives_the_baseline_of_that_run_alone(card, suite, tmp_path):
    run = api.baseline(suite.parent / "out", calc=card.runs[0].id, output=tmp_path / "one.json")
    assert run.id == card.runs[0].id
    with pytest.raises(api.InputError, match="not a scorecard's"):
        api.check(tmp_path / "one.json", max={"forces:pct_div": 1})
