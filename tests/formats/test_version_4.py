"""What release 0.5.0 stored, in `v4`. Never make one of these anew."""

import json
import shutil
from pathlib import Path

import pytest

import optbench
from optbench.build.journal import Journal
from optbench.datasets.formats.ase_db import our_metadata
from optbench.units import HARTREE
from tests.runs.support import notices_in
from tests.support import ROOT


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


SCANS = {"data": "scans.xyz", "energy_unit": "kcal/mol"}


@pytest.mark.parametrize(
    ("name", "options", "metric", "value"),
    [
        ("energies", SCANS | {"task": "energies"}, "relative_mae_kcal", 0.335598732),
        ("torsions", SCANS | {"task": "torsions", "fmax": 0.01}, "relative_mae_kcal", 0.270139844),
        (
            "frequencies",
            {"data": "small.smi", "level": "gfn2-xtb", "frequencies": True},
            "pct_true_minimum",
            100,
        ),
    ],
)
def test_a_run_of_each_newer_task_resumes_and_gates(name, options, metric, value):
    (stored,) = optbench.load_runs(name)
    assert optbench.run_metrics(stored)[metric] == pytest.approx(value)
    (resumed,) = optbench.run("mmff", out=name, workers=1, **options)
    assert resumed.id == stored.id and optbench.run_metrics(resumed) == optbench.run_metrics(stored)
    assert not json.loads(optbench.report(name, format="json"))["warnings"]
    checked = optbench.check(f"{name}.json", workers=1)
    assert checked and optbench.run_metrics(checked.run)[metric] == pytest.approx(value, abs=1e-4)


def test_a_run_that_held_the_wrong_dihedral_is_warned_of_and_not_resumed():
    assert notices_in("wrong-dihedral")["dihedral-unchecked"].is_warning
    options = {"task": "torsions", "fmax": 0.01, "energy_unit": "hartree", "workers": 1}
    data = ROOT / "tests/inputs/scan-counted-from-one.xyz"
    (run,) = optbench.run("mmff", data, out="wrong-dihedral", **options)
    assert optbench.run_metrics(run)["relative_mae_kcal"] == pytest.approx(0.629, abs=0.02)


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
    assert notices_in("stalled")["perhaps-stalled"].values["ids"] == ["methanol"]


@pytest.mark.parametrize(
    ("name", "energy"), [("two.db", -75.238997296), ("levels.db", -75.238997217)]
)
def test_an_added_level_is_found_beside_its_set(name, energy):
    (run,) = optbench.run("mmff", name, level="pbe/sto-3g", oracle="none", workers=1)
    (water,) = (outcome.conformer for outcome in run.outcomes)
    assert water.optimal_energy / HARTREE == pytest.approx(energy, abs=1e-8)
