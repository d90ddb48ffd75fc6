"""Runs as Python objects: in `report`, as a data frame, and in a notebook."""

import json

import pytest
from ase.build import molecule
from ase.calculators.emt import EMT

import optbench

NAMES = ["z <b>", "a"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("runs")


@pytest.fixture(scope="module")
def runs(folder):
    data = [molecule("H2O"), molecule("NH3")]
    data[0].info.update(series="A", label="mine", steps=77)
    return optbench.run([EMT, EMT], data, name=NAMES, oracle="none", steps=3, out=folder)


def test_report_takes_runs_lists_and_folders_and_counts_a_run_once(runs, folder):
    expected = optbench.report(folder, format="json")
    for given in ([runs], runs, [runs[0], folder]):
        assert optbench.report(*given, format="json") == expected


def test_the_table_of_runs_has_the_reports_figures_in_the_given_order(runs):
    table = optbench.to_dataframe(runs[::-1])
    assert list(table.calculator) == NAMES[::-1] and table.notna().any().all()
    metrics = {k: v for k, v in optbench.run_metrics(runs[1]).items() if v}
    assert metrics.items() <= table.iloc[0].to_dict().items()
    assert "pct_T" not in table and table.steps_mean.dtype == float


def test_the_table_of_conformers_has_the_reports_figures_and_the_sets_keys(runs):
    table = optbench.to_dataframe(runs[0], per="conformer")
    (run,) = json.loads(optbench.report(runs[0], format="json"))["runs"]
    for row, conformer in zip(table.to_dict("records"), run["conformers"], strict=True):
        assert {k: v for k, v in conformer.items() if v}.items() <= row.items()
    assert table.series[0] == "A" and table.notna().any().all()


def test_a_key_with_a_columns_name_gets_a_prefix(runs):
    row = optbench.to_dataframe(runs, per="conformer").iloc[0]
    assert (row.key_label, row.key_steps, row.label, row.steps) == ("mine", 77, NAMES[0], 3)


def test_a_notebook_shows_a_table_in_which_a_name_stays_text(runs, folder):
    for shown, rows in ((runs, 2), (runs[0], 1), (optbench.load_runs(folder), 2)):
        page = shown._repr_html_()
        assert page.count("<tr>") == 1 + rows and "z &lt;b&gt;" in page


def test_the_text_of_a_report_is_returned_in_a_notebook_too(runs, monkeypatch):
    expected = optbench.report(runs)
    monkeypatch.setattr("rich.console._is_jupyter", lambda: True)
    monkeypatch.setenv("FORCE_COLOR", "1")  # as a Jupyter kernel does
    assert optbench.report(runs) == expected


@pytest.mark.parametrize(
    "call",
    [
        lambda runs: optbench.report(3),
        lambda runs: optbench.report([]),
        lambda runs: optbench.to_dataframe(None),
        lambda runs: optbench.to_dataframe(runs, per="atom"),
        lambda runs: optbench.run_metrics(runs),
        lambda runs: optbench.load_runs(runs),
        lambda runs: optbench.check(runs[0]),
        lambda runs: optbench.score(runs),
        lambda runs: optbench.export(runs, output="a.xyz"),
        lambda runs: optbench.calculator(EMT()),
        lambda runs: optbench.accuracy(EMT(), "demo"),
    ],
)
def test_a_wrong_type_is_an_input_error(call, runs):
    with pytest.raises(optbench.InputError):
        call(runs)
