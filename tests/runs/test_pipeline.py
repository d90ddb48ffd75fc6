import json
import shutil

import ase.db
import numpy as np
import pytest

import optbench as api
from optbench.chem.molecule import to_atoms
from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.geomopt.batch import relax
from optbench.records import Protocol
from optbench.stats.intervals import wilson
from optbench.store.shards import work_order
from optbench.tasks.stored import load_paths
from optbench.units import HARTREE, KCAL_PER_MOL
from tests.engines.test_dft_engines import shift_of_psi4s_grid
from tests.reference import PSI4_SMALL
from tests.runs.support import MOLECULES, PLUGIN, card, report, results, write_set
from tests.support import embed, optbench


def calls(folder):
    return len((folder / "calls").read_text().splitlines())


@pytest.mark.quick
def test_the_engine_that_made_the_references_recovers_all_of_the_energy(small_set, tmp_path):
    done = optbench("run", "--calc", "xtb", "--calc", "mmff", "--data", small_set, cwd=tmp_path)
    assert "pct_T" in done.stdout and "Relaxing" not in done.stdout
    assert "Relaxing xtb" in done.stderr
    runs = {run["calculator"]: run for run in report(tmp_path / "runs")}
    assert runs["xtb"]["pct_T"] == pytest.approx(100, abs=0.1)
    assert (runs["xtb"]["n"], runs["xtb"]["pct_success"], runs["xtb"]["pct_div"]) == (6, 100, 0)
    assert 50 < runs["mmff"]["pct_T"] < 99


@pytest.mark.quick
def test_worker_count_changes_nothing(small_set, undisturbed, tmp_path):
    (run,) = api.run("mmff", small_set, out=tmp_path, workers=3)
    assert results(run) == results(api.load_runs(tmp_path)[0]) == undisturbed
    assert {"optbench", "ase", "rdkit"} <= run.versions.keys()


def test_an_oracle_later_scores_what_was_relaxed_and_nothing_is_done_twice(small_set, tmp_path):
    spec, out = card(tmp_path, diary=str(tmp_path)), tmp_path / "runs"
    (relaxed,) = api.run(spec, small_set, out=out, oracle="none", workers=1)
    assert relaxed.complete and api.run_metrics(relaxed)["pct_T"] is None
    before = calls(tmp_path)
    (scored,) = api.run(spec, small_set, out=out, workers=1)
    assert calls(tmp_path) == before
    assert api.run_metrics(scored)["pct_success"] == 100
    assert [run.id for run in api.load_runs(out)] == [relaxed.id]


def test_another_protocol_set_or_limit_is_another_run(small_set, tmp_path):
    other = write_set(tmp_path / "small.db", MOLECULES[:2])
    common = {"out": tmp_path, "workers": 1, "oracle": "none"}
    (first,) = api.run("mmff", small_set, limit=2, **common)
    api.run("mmff", small_set, limit=2, steps=3, **common)
    api.run("mmff", other, **common)
    (whole,) = api.run("mmff", small_set, **common)
    runs = api.load_runs(tmp_path)
    assert len({run.id for run in runs}) == 4
    assert results(runs[0]) == results(first)
    assert {o.relaxation.steps for o in runs[1].outcomes} == {3}
    # The larger run took over the smaller one's work: even the times are the same.
    assert whole.outcomes[0].relaxation.seconds == first.outcomes[0].relaxation.seconds


@pytest.mark.quick
def test_a_plugin_whose_weights_changed_starts_a_new_run(small_set, tmp_path, monkeypatch):
    common = {"out": tmp_path, "workers": 1, "oracle": "none", "limit": 1, "steps": 2}
    (first,) = api.run(f"{PLUGIN}:xtb", small_set, **common)
    monkeypatch.setenv("PLUGIN_WEIGHT", "1.01")
    (second,) = api.run(f"{PLUGIN}:xtb", small_set, **common)
    monkeypatch.delenv("PLUGIN_WEIGHT")
    (third,) = api.run(f"{PLUGIN}:xtb", small_set, **common)
    assert first.id == third.id != second.id


@pytest.mark.parametrize("how", ["run", "score"])
def test_a_copied_folder_is_scored_without_the_calculator(small_set, tmp_path, how):
    spec = card(tmp_path)
    api.run(spec, small_set, out=tmp_path / "here", oracle="none", workers=1, limit=2)
    shutil.copytree(tmp_path / "here", tmp_path / "there")
    spec.unlink()
    again = ["--calc", spec, "--data", small_set, "--limit", 2, "--out"] if how == "run" else []
    optbench(how, *again, tmp_path / "there")
    (run,) = report(tmp_path / "there")
    assert (run["n_unscored"], run["pct_success"]) == (0, 100)


@pytest.mark.quick
def test_shards_join_into_the_whole_run(small_set, undisturbed, tmp_path):
    for shard in ("1/3", "3/3"):
        (part,) = api.run("mmff", small_set, out=tmp_path, shard=shard, workers=1)
        assert part.complete and len(part.outcomes) == 2
    assert "2/3" in optbench("report", tmp_path, expect=3).stdout
    api.run("mmff", small_set, out=tmp_path / "elsewhere", shard="2/3", workers=1)
    (run,) = api.load_runs(tmp_path, tmp_path / "elsewhere")
    assert run.complete and results(run) == undisturbed


def test_a_folder_relaxed_whole_is_scored_in_shards(small_set, undisturbed, tmp_path):
    api.run("mmff", small_set, out=tmp_path, oracle="none", workers=1)
    for shard in ("2/2", "1/2"):
        optbench("score", tmp_path, "--shard", shard, "--workers", 1)
    (run,) = api.load_runs(tmp_path)
    assert run.complete and results(run) == undisturbed


def test_scoring_a_folder_of_shards_gives_one_run(small_set, undisturbed, tmp_path):
    for shard in ("1/2", "2/2"):
        api.run("mmff", small_set, out=tmp_path, shard=shard, oracle="none", workers=1)
    (run,) = api.score(tmp_path, workers=1)
    assert run.complete and results(run) == undisturbed


@pytest.mark.parametrize(
    ("keywords", "advice"), [({"shard": "1/2"}, "--shard"), ({"oracle": "none"}, "--oracle none")]
)
def test_precision_advises_dropping_only_what_was_given(small_set, tmp_path, keywords, advice):
    with pytest.raises(api.InputError, match=rf"Drop it, or drop {advice}\.$"):
        api.run("mmff", small_set, out=tmp_path, precision=20, **keywords)


def test_scoring_at_a_step_equals_stopping_there(small_set, tmp_path):
    common = {"out": tmp_path, "workers": 1, "limit": 2}
    (run,) = api.run("mmff", small_set, score_at=[400, 3], **common)
    (short,) = api.run("mmff", small_set, steps=3, **common)
    for outcome, stopped in zip(run.outcomes, short.outcomes, strict=True):
        assert outcome.step_scores[3].energy == stopped.score.energy != outcome.score.energy
        assert outcome.step_scores[400].energy == outcome.score.energy


def test_paths_can_be_asked_for_afterwards(small_set, tmp_path):
    common = {"out": tmp_path, "workers": 1, "limit": 1, "oracle": "none"}
    api.run("mmff", small_set, **common)
    (run,) = api.run("mmff", small_set, keep_trajectories=True, **common)
    ((_, frames, energies),) = load_paths(tmp_path, run)
    (outcome,) = run.outcomes
    assert len(frames) == len(energies) == outcome.relaxation.steps + 1
    assert np.array_equal(frames[0], outcome.conformer.start.positions)
    assert np.array_equal(frames[-1], outcome.relaxation.positions)


def test_precision_stops_at_a_prefix_of_the_random_order(tmp_path):
    data = write_set(tmp_path / "many.db", MOLECULES[:2] * 15)
    (run,) = api.run("xtb", data, out=tmp_path, precision=15, workers=1)
    scored = {o.conformer.id for o in run.outcomes if o.score}
    assert run.complete and len(scored) == 18  # twice the fewest straight successes that give ±15
    assert np.ptp(wilson(9, 9)) <= 30 < np.ptp(wilson(8, 8))
    assert scored == set(work_order(o.conformer.id for o in run.outcomes)[:18])
    (rest,) = api.run("xtb", data, out=tmp_path, workers=1)
    assert rest.precision is None and all(o.score for o in rest.outcomes)


def test_a_conformer_without_parameters_diverges_and_the_run_goes_on(tmp_path):
    data = write_set(tmp_path / "boron.db", ("CO", "FB(F)F"))
    optbench("run", "--calc", "mmff", "--data", data, "--out", tmp_path, "--workers", 1)
    (run,) = report(tmp_path)
    assert run["pct_div"] == 50
    assert "no parameters" in run["conformers"][1]["reason"]


@pytest.mark.parametrize(
    ("wrong", "cause"),
    [
        ({"shift": 0.001}, "level of theory"),
        ({"scale": 27.2114}, "look like eV"),
        ({"shift": 7.0}, "formation against total"),
    ],
)
def test_a_set_that_the_oracle_does_not_reproduce_is_refused_first(tmp_path, wrong, cause):
    data = write_set(tmp_path / "wrong.db", ("CO",), **wrong)
    spec = card(tmp_path, diary=str(tmp_path))
    with pytest.raises(api.InputError, match=cause):
        api.run(spec, data, out=tmp_path, workers=1)
    assert not (tmp_path / "calls").exists()
    with pytest.raises(api.InputError, match="no runs"):
        api.load_runs(tmp_path)


@pytest.mark.parametrize(
    ("calculator", "oracle", "tolerance"),
    [("mmff", "pyscf", 0.1), ("xtb", "pyscf", 0.1), ("mmff", "psi4", 0.02)],
)
def test_reference_scores_are_reproduced(tmp_path, request, calculator, oracle, tolerance):
    if oracle == "psi4":
        request.getfixturevalue("psi4")
    folder = PSI4_SMALL
    files = ["--data", folder / "initial.db", "--trajectories", folder / "trajectories.db"]
    optbench("run", "--calc", calculator, *files, "--oracle", oracle, "--out", tmp_path)
    (run,) = report(tmp_path)
    found = {conformer["smiles"]: conformer for conformer in run["conformers"]}
    expected = json.loads((folder / "expected.json").read_text())[calculator]
    assert len(found) == len(expected) == 3
    for outcome in api.load_runs(tmp_path)[0].outcomes if oracle == "psi4" else ():
        end = outcome.conformer.start.moved_to(outcome.relaxation.positions)
        found[outcome.conformer.smiles]["residual_kcal"] -= shift_of_psi4s_grid(end) / KCAL_PER_MOL
    for row in expected:
        conformer = found[row["smiles"]]
        assert conformer["residual_kcal"] == pytest.approx(row["residual_kcal"], abs=tolerance)
        assert conformer["rmsd"] == pytest.approx(row["rmsd"], abs=0.01)


def test_dft_is_paid_for_once_across_folders_unless_the_cache_is_off_or_damaged(tmp_path, cache):
    data = tmp_path / "water.smi"
    data.write_text("O water\n")

    def score(name, **options):
        (run,) = api.run("mmff", data, out=tmp_path / name, oracle="pyscf", workers=1, **options)
        assert 0 < run.outcomes[0].conformer.energy - run.outcomes[0].score.energy < 0.5
        return run.outcomes[0].score

    first, second, third = score("a"), score("b"), score("c", no_cache=True)
    for entry in cache.rglob("*.json"):
        entry.write_text(entry.read_text().replace('"energy": -20', '"energy": -21'))
    fourth = score("d")
    assert [s.reused for s in (first, second, third, fourth)] == [False, True, False, False]
    assert second.energy == first.energy == pytest.approx(fourth.energy, abs=1e-6)


def test_bromine_scores_do_not_depend_on_the_grid_that_made_the_set(tmp_path):
    """The reference is where MMFF ends, so the residual must be zero whichever grid it has."""
    starts = [embed(smiles) for smiles in ("O", "CBr")]
    ends = filter(None, relax(registry.create(registry.resolve("mmff")), starts, Protocol()))
    newer_grid = registry.create(EngineSpec("pyscf", "pyscf", {"grid_radii": "psi4-1.4"}))
    with ase.db.connect(tmp_path / "set.db") as db:
        for start, end in zip(starts, ends, strict=True):
            both = [start, start.moved_to(end.relaxation.positions)]
            energies = [one.energy / HARTREE for one in newer_grid.compute(both, forces=False)]
            data = dict(zip(("energy", "optimal_energy"), energies, strict=True))
            db.write(to_atoms(start), moses_id=end.index, conformation_id=0, data=data)
    optbench("run", "--calc", "mmff", "--data", "set.db", "--oracle", "pyscf", cwd=tmp_path)
    residuals = [one["residual_kcal"] for one in report(tmp_path / "runs")[0]["conformers"]]
    assert residuals == pytest.approx([0, 0], abs=0.02)
