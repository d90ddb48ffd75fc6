"""A stored result is used again only for what it belongs to."""

import json
import shutil

import ase.db
import pytest

import optbench as api
from optbench.store import catalog
from optbench.store.run_store import RunStore
from optbench.store.sqlite import writing
from optbench.tasks.registry import possible_tasks
from optbench.tasks.stored import load_paths
from tests.runs.editable import EDITS, write_model
from tests.runs.support import card, results, write_folder, write_set
from tests.support import optbench

QUICK = {"workers": 1, "steps": 4}
OPTIMIZER = """
from ase.optimize import FIRE
import pace

class Mine(FIRE):
    def step(self, *forces):
        super().step(*forces)
        if len(self.atoms) > 3:
            self.atoms.positions[0] += pace.DRIFT
"""


@pytest.fixture(scope="module")
def two(tmp_path_factory):
    return write_set(tmp_path_factory.mktemp("two") / "two.db", ("CO", "CS"))


@pytest.mark.parametrize(
    ("edit", "named"),
    [*zip(EDITS, ("model.py", "terms.py", "weights.json", "forces on 1_0"), strict=True)],
)
def test_a_plugin_that_changes_only_on_sulfur_starts_a_new_run(
    two, tmp_path, monkeypatch, capsys, edit, named
):
    (old,) = api.run(write_model(tmp_path, monkeypatch), two, oracle="none", **QUICK)
    (new,) = api.run(write_model(tmp_path, monkeypatch, **{edit: 2}), two, oracle="none", **QUICK)
    assert f"{named}: starting a new run" in capsys.readouterr().err
    assert results(new)["0_0"] == results(old)["0_0"] and results(new)["1_0"] != results(old)["1_0"]
    assert [results(run) for run in api.load_runs()] == [results(old), results(new)]
    assert "The one begun last is" in api.report(format="md")


def test_a_plugin_that_has_only_moved_resumes(two, tmp_path, monkeypatch):
    (tmp_path / "here").mkdir()
    (old,) = api.run(write_model(tmp_path / "here", monkeypatch), two, limit=1, **QUICK)
    monkeypatch.chdir(shutil.copytree(tmp_path / "here", tmp_path / "there"))
    (new,) = api.run("model:make", two, **QUICK)
    assert new.outcomes[0].relaxation.seconds == old.outcomes[0].relaxation.seconds


def test_an_optimizer_whose_helper_changed_starts_a_new_run(two, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(OPTIMIZER)
    found = []
    for drift in ("0", "0.01"):
        (tmp_path / "pace.py").write_text(f"DRIFT = {drift}\n")
        found += api.run("mmff", two, optimizer="mine:Mine", oracle="none", **QUICK)
    assert results(found[0]) != results(found[1])


def test_a_file_that_changes_during_a_run_stops_it(two, tmp_path, monkeypatch):
    spec, enter_run = write_model(tmp_path, monkeypatch), catalog.enter_run

    def train_on(*arguments):
        (tmp_path / "sulfur.prm").write_text("other parameters")
        return enter_run(*arguments)

    monkeypatch.setattr(catalog, "enter_run", train_on)
    with pytest.raises(api.InputError, match=r"sulfur\.prm has changed"):
        api.run(spec, two, oracle="none", **QUICK)


def test_shards_of_different_weights_are_not_joined(two, tmp_path, monkeypatch):
    for shard, scale in (("1/2", 1), ("2/2", 2)):
        api.run(write_model(tmp_path, monkeypatch, weights=scale), two, shard=shard, **QUICK)
    document = json.loads(optbench("report", "--format", "json", expect=3).stdout)
    assert [run["n_scored"] for run in document["runs"]] == [1, 1]
    assert "Shard 2/2 is not joined to it, as it differs in weights.json" in str(
        document["warnings"]
    )
    api.run("model:make", two, shard="1/2", **QUICK)
    (clean,) = api.run("model:make", two, out="clean", **QUICK)
    assert [results(run) for run in api.load_runs() if run.complete] == [results(clean)]


def test_renamed_files_keep_their_own_scores(tmp_path):
    data = write_folder(tmp_path / "set", {"a": "CO", "b": "CS"})
    common = {"level": "gfn2-xtb", **QUICK}
    api.run("mmff", data, out=tmp_path / "runs", **common)
    (data / "b.xyz").rename(data / "c.xyz")
    (data / "a.xyz").rename(data / "b.xyz")
    api.run("mmff", data, out=tmp_path / "runs", **common)
    (clean,) = api.run("mmff", data, out=tmp_path / "clean", **common)
    stored = api.load_runs(tmp_path / "runs")[-1]
    assert results(stored) == results(clean)
    assert [(o.conformer.id, o.conformer.smiles) for o in stored.outcomes] == [
        ("b", "CO"),
        ("c", "CS"),
    ]


def test_a_forgotten_level_leaves_nothing_behind(two, tmp_path):
    data = shutil.copy(two, tmp_path / "bare.db")
    ase.db.connect(data).metadata = {}
    api.run("mmff", data, out=tmp_path, oracle="none", workers=1)
    api.run("mmff", data, out=tmp_path, level="gfn2-xtb", workers=1)
    assert api.run_metrics(api.load_runs(tmp_path)[-1])["pct_div"] == 0


def test_an_exception_is_tried_again_and_told_from_divergence(two, tmp_path, monkeypatch):
    spec = write_model(tmp_path, monkeypatch)
    (tmp_path / "sulfur.prm").unlink()
    (first,) = api.run(spec, two, score_at=[2], **QUICK)
    assert [api.run_metrics(first)[name] for name in ("pct_div", "n_raised")] == [50, 1]
    write_model(tmp_path, monkeypatch)
    api.run(spec, two, score_at=[2], **QUICK)
    (mended,) = api.load_runs()
    assert mended.complete and api.run_metrics(mended)["pct_div"] == 0
    assert mended.outcomes[0].relaxation.seconds == first.outcomes[0].relaxation.seconds


def test_a_plugin_that_crashes_on_a_fingerprint_still_runs_the_rest(two, tmp_path):
    spec = card(tmp_path, fault="SIGSEGV", at_first_sight=True)
    (run,) = api.run(spec, two, out=tmp_path, **QUICK)
    assert [o.score is not None for o in run.outcomes] == [True, False]
    assert "Trying out plugin, 1_0" in (tmp_path / "optbench.log").read_text()


def test_energies_of_two_psi4_releases_never_meet(psi4, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "h2.smi").write_text("[H][H] hydrogen\n")
    newer = tmp_path / "psi4"
    newer.write_text(
        f'#!/bin/sh\n[ "$1" = --version ] && echo 1.9.1 || exec {shutil.which("psi4")} "$@"\n'
    )
    newer.chmod(0o755)
    common = {"oracle": "psi4", "workers": 1, "steps": 0}
    (old,) = api.run("xtb", "h2.smi", **common)
    (cached,) = api.run("xtb", "h2.smi", out="again", **common)
    monkeypatch.setenv("OPTBENCH_PSI4", str(newer))
    (new,) = api.run("xtb", "h2.smi", **common)
    assert cached.outcomes[0].score.reused and not new.outcomes[0].score.reused
    assert [run.oracle.release for run in api.load_runs()] == [old.oracle.release, "1.9.1"]
    assert "and this is 1.9.1: scoring it anew" in capsys.readouterr().err


def test_a_run_that_goes_on_after_an_upgrade_names_both_releases(two, tmp_path):
    api.run("mmff", two, out=tmp_path, oracle="none", limit=1, **QUICK)
    with writing(tmp_path) as store:
        (run_id,) = store.read("run", "")
        RunStore(store, run_id, possible_tasks).update_entry(versions={"rdkit": "2024.9.1"})
    api.run("mmff", two, out=tmp_path, oracle="none", **QUICK)
    assert "several releases of rdkit (2024.9.1, " in " ".join(api.report(tmp_path).split())


def test_the_path_of_a_relaxation_that_raised_goes_with_it(two, tmp_path):
    spec = card(tmp_path, fault="raise", once=str(tmp_path), after_calls=2)
    common = {"out": tmp_path, "oracle": "none", **QUICK}
    (raised,) = api.run(spec, two, keep_trajectories=True, **common)
    assert {id for id, *_ in load_paths(tmp_path, raised)} == {"0_0", "1_0"}
    (mended,) = api.run(spec, two, **common)
    assert {id for id, *_ in load_paths(tmp_path, mended)} == {"0_0"}
