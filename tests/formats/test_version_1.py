"""What release 0.1.0 stored still opens and resumes.

That release wrote every file in `v1`. Never make one anew: they stand for what users have.
"""

import contextlib
import json
import shutil
import sqlite3
from pathlib import Path

import ase.db
import numpy as np
import pytest

from optbench import load_runs, run, run_metrics, score
from optbench.datasets.load import load_set
from optbench.levels import DEFAULT_LEVEL
from optbench.records import OracleInfo
from optbench.runs.cache import OracleCache
from optbench.runs.oracle import pinned_spec
from tests.runs.support import results
from tests.support import optbench

SMALL = ("--conformers", 1, "--workers", 1)


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(Path(__file__).with_name("v1"), tmp_path / "v1"))


def work_done(run):
    """Return a run's results with their times, which no second go would repeat."""
    return results(run), [(o.relaxation.seconds, o.score.seconds) for o in run.outcomes]


def assert_holds(new, old, where=""):
    """Require every key and value of an old document. Intervals follow today's methods."""
    if isinstance(old, dict):
        for key in old:
            assert key in new, f"{where}.{key}"
            if key not in ("intervals", "interval"):
                assert_holds(new[key], old[key], f"{where}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), where
        for one, other in zip(new, old, strict=True):
            assert_holds(one, other, where)
    else:
        assert new == (pytest.approx(old) if isinstance(old, float) else old), where


@pytest.mark.parametrize("folder", ["cards", "plugin", "smiles", "folder", "checkpoint", "psi4"])
def test_a_run_opens_whole(folder):
    for old in load_runs(f"runs/{folder}"):
        assert old.complete and run_metrics(old)["energy_drop_kcal"] > 0


@pytest.mark.parametrize(
    ("folder", "flags"),
    [
        ("cards", "--calc mmff --calc calculator.toml --data set.toml --steps 8"),
        ("smiles", "--calc mmff --data molecules.smi --level gfn2-xtb --steps 8"),
        ("folder", "--calc xtb --data folder --level gfn2-xtb --steps 8"),
        ("pyscf", "--calc mmff --data water.smi --oracle pyscf"),
    ],
)
def test_a_run_resumes_with_no_new_work(folder, flags):
    before = {old.id: work_done(old) for old in load_runs(f"runs/{folder}")}
    optbench("run", *flags.split(), "--out", f"runs/{folder}", "--workers", 1)
    assert {new.id: work_done(new) for new in load_runs(f"runs/{folder}")} == before


def test_a_checkpoints_run_resumes_with_no_new_work(shared):
    shutil.copy(shared / "checkpoints/golf/GOLF-10k/NNP_checkpoint_actor", "model.ckpt")
    (old,) = load_runs("runs/checkpoint")
    (new,) = run("model.ckpt", "built.db", out="runs/checkpoint", steps=8, workers=1)
    assert (new.id, work_done(new)) == (old.id, work_done(old))


def test_a_psi4_run_resumes_under_its_own_release(psi4):
    (old,) = load_runs("runs/psi4")
    (new,) = run("mmff", "water.smi", oracle="psi4", out="runs/psi4", workers=1)
    same = new.oracle.release == old.oracle.release
    assert old.oracle.release == "1.3.2" and (work_done(new) == work_done(old)) == same
    assert len(load_runs("runs/psi4")) == 2 - same


def test_cached_psi4_energies_of_no_known_release_are_redone(monkeypatch, capsys):
    monkeypatch.setenv("OPTBENCH_CACHE", "cache")
    start = load_set("water.smi").conformers[0].start
    spec = pinned_spec(OracleInfo("psi4", DEFAULT_LEVEL, 0.0, "1.3.2"))
    assert OracleCache(spec).get(start) is None
    assert "without its release" in capsys.readouterr().err


def test_a_plugins_run_cannot_be_proven_so_a_new_one_starts():
    flags = ("--data", "built.db", "--out", "runs/plugin", "--steps", 8, "--workers", 1)
    done = optbench("run", "--calc", "plugin.py:make", *flags)
    assert "optbench 0.1 stored too little): starting a new run" in done.stderr
    assert [each.complete for each in load_runs("runs/plugin")] == [True, True]


def test_a_run_that_was_stored_under_a_forgotten_level_is_doubted_and_replaced():
    assert "as read at wb97x-d/def2-svp" in " ".join(
        optbench("report", "runs/level").stdout.split()
    )
    (new,) = run("mmff", "bare.db", level="gfn2-xtb", out="runs/level", steps=8, workers=1)
    assert run_metrics(new)["pct_div"] == 0
    assert [bool(each.doubts) for each in load_runs("runs/level")] == [False, True, False]


def test_a_run_that_was_stored_after_renaming_is_doubted():
    assert "two namings" in load_runs("runs/renamed")[-1].doubts[0]


def test_only_writing_marks_a_store_as_todays_version():
    def version():
        with contextlib.closing(sqlite3.connect("runs/smiles/optbench.sqlite")) as store:
            return store.execute("PRAGMA user_version").fetchone()[0]

    load_runs("runs/smiles")
    assert version() == 1
    score("runs/smiles", workers=1)
    assert version() == 4


def test_a_new_shard_joins_an_old_one():
    assert load_runs("runs/shards")[0].missing_shards == ("2/2",)
    run("xtb", "built.db", out="runs/shards", steps=8, shard="2/2", workers=1)
    (whole,) = load_runs("runs/shards")
    assert whole.complete and len(whole.outcomes) == 3


def test_a_list_of_smiles_keeps_its_starts():
    (old,) = load_runs("runs/smiles")
    for now, outcome in zip(load_set("molecules.smi").conformers, old.outcomes, strict=True):
        assert np.allclose(now.start.positions, outcome.conformer.start.positions, atol=1e-6)


def test_stored_paths_are_exported():
    done = optbench("export", "runs/cards", "--run", "mmff", "--paths", "--output", "path.xyz")
    assert "27 geometries" in done.stdout


def test_the_cache_spares_the_oracle(monkeypatch):
    monkeypatch.setenv("OPTBENCH_CACHE", "cache")
    (new,) = run("mmff", "water.smi", oracle="pyscf", out="fresh", workers=1)
    (old,) = load_runs("runs/pyscf")
    assert new.outcomes[0].conformer.energy == old.outcomes[0].conformer.energy
    assert new.outcomes[0].score.reused


@pytest.mark.parametrize("baseline", ["baseline.json", "baseline-dft.json"])
def test_a_baseline_passes_with_no_new_dft(baseline):
    done = optbench("check", "--baseline", baseline, "--workers", 1)
    assert "No DFT was needed" in done.stdout


def test_a_built_set_is_read_and_not_built_again():
    before = Path("built.db").read_bytes()
    flags = ("--output", "built.db", "--level", "gfn2-xtb", *SMALL)
    assert "3 conformers" in optbench("dataset", "build", "molecules.smi", *flags).stdout
    assert Path("built.db").read_bytes() == before
    for conformer in load_set("set.toml").conformers:
        assert conformer.optimal_energy < conformer.energy
        assert conformer.optimal_positions is not None


@pytest.mark.parametrize(
    ("kind", "source", "level"),
    [("", "molecules.smi", "gfn2-xtb"), ("-dft", "water.smi", "wb97x-d/def2-svp")],
)
def test_an_unfinished_build_goes_on_from_its_stored_gradients(kind, source, level):
    output = f"unfinished{kind}.db"
    optbench("dataset", "build", source, "--output", output, "--level", level, *SMALL)
    new, old = (load_set(name).conformers for name in (output, f"built{kind}.db"))
    assert [c.optimal_energy for c in new] == pytest.approx(
        [c.optimal_energy for c in old], abs=1e-4
    )
    # The journal holds the first steps of the largest molecule, the last of its file.
    second_frames = [
        list(ase.db.connect(f"{name}{kind}_trajectories.db").select(iteration=1))[-1]
        for name in ("unfinished", "built")
    ]
    assert second_frames[0].data["energy"] == second_frames[1].data["energy"]


@pytest.mark.parametrize("suffix", ["sdf", "xyz", "db", "traj"])
def test_an_export_is_known_as_ours_and_read_again(suffix):
    if suffix != "traj":
        assert len(load_set(f"export.{suffix}").conformers) == 3
    done = optbench("export", "runs/cards", "--run", "mmff", "--output", f"export.{suffix}")
    assert "9 geometries" in done.stdout


def test_training_data_is_read_with_its_labels():
    assert [c.forces is not None for c in load_set("training.db").conformers] == [True] * 3


def test_the_report_keeps_every_key_and_value():
    new = json.loads(optbench("report", "runs/cards", "--format", "json").stdout)
    assert_holds(new, json.loads(Path("report.json").read_text()))


def test_accuracy_keeps_every_key():
    done = optbench("accuracy", "--calc", "xtb", "--data", "built.db", "--format", "json")
    new, old = json.loads(done.stdout), json.loads(Path("accuracy.json").read_text())
    for error in ("energy_mae", "forces_mae"):  # both are rounding, as xTB built the set
        assert new[error] == pytest.approx(old.pop(error), abs=1e-4)
    assert_holds(new, old)


def test_a_queue_config_makes_its_job_script():
    from optbench.workers.queues import make_cluster

    cluster, jobs = make_cluster(Path("queue.toml"))
    with cluster:
        assert jobs == 2 and "--cpus-per-task=4" in cluster.job_script()
