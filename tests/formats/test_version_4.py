"""What release 0.5.0 stored, in `v4`. Never make one of these anew."""

import json
import shutil
from pathlib import Path

import pytest

import optbench
from optbench.build.journal import Journal
from optbench.datasets.formats.ase_db import our_metadata
from optbench.units import HARTREE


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


def test_a_stall_that_was_stored_as_a_failure_is_warned_of():
    """`stalled` is LBFGSLineSearch to `--fmax 0`, on EMT with positions rounded to float32."""
    warnings = json.loads(optbench.report("stalled", format="json"))["warnings"]
    assert any("(methanol)" in text and "had only stalled" in text for text in warnings)


def test_an_added_level_is_found_beside_its_set():
    (run,) = optbench.run("mmff", "two.db", level="pbe/sto-3g", oracle="none", workers=1)
    (water,) = (outcome.conformer for outcome in run.outcomes)
    assert water.optimal_energy / HARTREE == pytest.approx(-75.238997296, abs=1e-8)
