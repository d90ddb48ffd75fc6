"""A set's starts are not taken for its minima, nor another molecule for a start's reference."""

import json
import re
import shlex
import shutil
from dataclasses import replace

import ase.io
import numpy as np
import pytest

import optbench as api
from optbench.chem.references import with_reference_change
from optbench.conformer import Conformer
from optbench.datasets.load import load_set
from optbench.errors import InputError
from optbench.gate.baseline_file import read_baseline
from optbench.report.formats import render
from optbench.report.grouping import summarize
from optbench.store.sqlite import writing
from optbench.units import KCAL_PER_MOL
from tests.runs.support import write_set
from tests.support import embed, optbench

FAST = {"workers": 1, "fmax": 0.01}
NAMED = "1_0 (other bonds), 1_1 (other bonds)"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """MMFF on two starts each of ethanol and of glycine's zwitterion, which xTB makes neutral."""
    folder = tmp_path_factory.mktemp("references")
    data = write_set(folder / "set.db", ("CCO", "[NH3+]CC(=O)[O-]"), seeds=2)
    api.run("mmff", data, out=folder / "runs", **FAST)
    return folder


def test_a_reference_with_other_bonds_leaves_only_the_figures_that_need_it(folder):
    (run,) = api.load_runs(folder / "runs")
    figures, ethanol = (
        api.run_metrics(run),
        api.run_metrics(replace(run, outcomes=run.outcomes[:2])),
    )
    for name in ("pct_T", "pct_T_all", "pct_success", "residual_kcal", "rmsd_mean"):
        assert figures[name] == ethanol[name]
    assert figures["pct_success"] == 100 and figures["residual_kcal"] < 1
    assert (figures["n_scored"], figures["n_reference_changed"]) == (4, 2)
    assert figures["energy_drop_kcal"] != ethanol["energy_drop_kcal"]


@pytest.mark.parametrize("format", ["table", "json", "csv", "md", "latex", "html"])
def test_every_report_names_it(folder, format):
    text = render(summarize(api.load_runs(folder / "runs")), format)
    assert NAMED in " ".join(text.replace("\\", "").split())


def test_the_gate_and_an_export_name_it(folder, tmp_path):
    run = api.baseline(folder / "runs", output=tmp_path / "baseline.json")
    assert api.run_metrics(read_baseline(tmp_path / "baseline.json"))["pct_success"] == 100
    checked = api.check(tmp_path / "baseline.json", workers=1)
    assert checked and any(NAMED in warning for warning in checked.warnings)
    api.export(folder / "runs", output=tmp_path / "ends.xyz", only="terminal", run=run.id)
    ends = [atoms.info for atoms in ase.io.read(tmp_path / "ends.xyz", ":")]
    assert [end.get("reference_changed") for end in ends] == [None, None, "bonds", "bonds"]
    assert ["residual_kcal" in end for end in ends] == [True, True, False, False]


def test_it_is_found_in_a_store_that_does_not_record_it(folder, tmp_path):
    with writing(shutil.copytree(folder / "runs", tmp_path / "runs")) as store:
        (job,) = store.read("job", "").values()
        for key, body in store.read("conformer", job["conformers"]).items():
            del body["reference_changed"]
            store.put("conformer", job["conformers"], key, body)
        store.commit()
    (run,) = json.loads(api.report(tmp_path / "runs", format="json"))["runs"]
    assert (run["n_reference_changed"], run["pct_success"]) == (2, 100)


def test_a_mirrored_reference_is_another_molecule_only_if_that_is_chiral():
    for smiles, change in (("C[C@H](F)Cl", "stereochemistry"), ("CC(F)F", None)):
        start = embed(smiles)
        conformer = Conformer("a", "a", start, optimal_positions=-start.positions)
        assert with_reference_change(conformer).reference_changed == change


def test_precision_does_not_count_it_as_a_miss(tmp_path):
    data = write_set(tmp_path / "many.db", ("CO", "CCF", "CO", "[NH3+]CC(=O)[O-]") * 9)
    (run,) = api.run("mmff", data, out=tmp_path, precision=15, **FAST)
    figures = api.run_metrics(run)
    assert run.complete and figures["pct_success"] == 100 and figures["n_scored"] == 18


def test_starts_are_named_and_the_advised_commands_give_the_minima(folder, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data = folder / "set.db"
    (run,) = api.run("mmff", data, task="energies", workers=1)
    (warning,) = run.set_warnings
    assert "the starts of relaxations" in warning
    assert load_set(str(data), minima=True).warnings == (warning,)
    for command in re.findall("`optbench (.*?)`", warning):
        optbench(*shlex.split(command))

    (run,) = api.run("mmff", "set_minima.db", task="energies", workers=1)
    wanted = load_set(str(data)).conformers
    assert run.data.level == "gfn2-xtb" and not any("starts" in w for w in run.set_warnings)
    for outcome, conformer in zip(run.outcomes, wanted, strict=True):
        assert abs(outcome.conformer.energy - conformer.optimal_energy) < 1e-6 * KCAL_PER_MOL
        assert np.array_equal(outcome.conformer.start.positions, conformer.optimal_positions)
    minima = load_set("set_minima.db", minima=True)
    assert (minima.info.engine, minima.warnings) == ("xtb", ())


@pytest.mark.parametrize("task", ["energies", "torsions"])
def test_a_refusal_of_a_bundled_set_says_that_it_holds_starts(task, tmp_path):
    with pytest.raises(InputError, match=r"starts of relaxations.*--data demo "):
        api.run("mmff", "demo", task=task, out=tmp_path)


@pytest.mark.parametrize(("role", "name"), [("reference", "a.db"), ("start", "a.xyz")])
def test_an_export_that_is_a_set_holds_each_geometry_once(folder, tmp_path, role, name, capfd):
    runs = shutil.copytree(folder / "runs", tmp_path / "runs")
    api.run("mmff", folder / "set.db", out=runs, oracle="none", steps=1, workers=1)
    assert api.export(runs, output=tmp_path / name, only=role) == 4
    assert len(load_set(str(tmp_path / name)).conformers) == 4
    said = capfd.readouterr().err
    assert "written once" in said and "mixes" not in said


def test_each_level_gets_its_own_files_and_mixing_is_named(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.smi").write_text("[H][H] hydrogen\n")
    api.dataset_build("s.smi", "s.db", level="gfn2-xtb", conformers=1, workers=1)
    added = optbench(*shlex.split("dataset build s.db --output s.db --level pbe/sto-3g"))
    assert added.stdout.startswith("s_levels/pbe_sto-3g.db holds 1 conformer")
    for data, stem in (("s.db", "s"), ("s_levels/pbe_sto-3g.db", "s_pbe_sto-3g")):
        (advice,) = load_set(data, minima=True).warnings
        assert f"--out {stem}_starts" in advice and f"--output {stem}_minima.db" in advice
        api.run("mmff", data, oracle="none", steps=1, workers=1)
    api.export(output="both.db", only="reference")
    said = capfd.readouterr().err
    assert "mixes sets or levels" in said and "both.db has no energies" in said


def test_an_export_of_starts_is_named(folder, tmp_path):
    api.export(folder / "runs", output=(starts := tmp_path / "starts.sdf"), only="start")
    assert "export with the starts" in load_set(str(starts), minima=True).warnings[0]
    with pytest.raises(InputError, match="export with the starts"):
        api.run("mmff", starts, task="energies", out=tmp_path)
