"""Stores, baselines and a journal, as release 0.5.0 wrote them in `v4`. Never make one anew."""

import shutil
from pathlib import Path

import pytest

import optbench
from optbench.build.journal import Journal
from optbench.datasets.formats.ase_db import our_metadata


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("v4"), tmp_path / "v4"))


@pytest.mark.parametrize(
    ("name", "metric", "value"),
    [("strain", "strain_kcal", 0.076338206), ("minima", "dde_mae_kcal", 0.185870694)],
)
def test_a_store_gives_its_figures_and_its_baseline_still_gates(name, metric, value):
    (run,) = optbench.load_runs(name)
    assert run.complete and optbench.run_metrics(run)[metric] == pytest.approx(value)
    found = optbench.check(f"{name}.json", max={metric: 0}, workers=1)
    assert [finding.rule for finding in found.findings if finding.failed] == ["at most 0"]


def test_a_build_goes_on_from_its_two_gradients(monkeypatch):
    new, put_call = [], Journal.put_call

    def counted(journal, key, call):
        new.append(call.index)
        put_call(journal, key, call)

    monkeypatch.setattr(Journal, "put_call", counted)
    optbench.dataset_build(
        "peroxide.smi", "unfinished.db", level="gfn2-xtb", conformers=1, workers=1
    )
    assert our_metadata(Path("unfinished.db"))["n"] == 1 and new[0] == 2
