import contextlib
import os
import shutil
import signal
import sqlite3

import ase.db
import ase.io
import numpy as np
import pytest
from ase import Atoms

import optbench as api
from optbench.build import building, jobs
from optbench.build.journal import Journal, open_journal
from optbench.chem.molecule import to_atoms
from optbench.datasets.load import load_set, read_inputs
from optbench.engines import registry
from optbench.errors import InputError
from optbench.geomopt.evaluations import Recipe
from optbench.levels import DEFAULT_LEVEL, LEVELS
from optbench.records import OracleInfo
from optbench.store.sqlite import STORE_NAME
from optbench.store.work_folder import work_folder
from optbench.units import HARTREE
from optbench.workers.resources import Resources
from tests.geomopt.test_saddles import planar_ammonia, until_the_saddle
from tests.runs.support import launch, wait_for
from tests.support import embed, optbench
from tests.workers.test_cluster import cluster  # noqa: F401

MOLECULES = "smiles,name,split\nOCCF,fluoroethanol,a\nCS,007,b\nCC(=O)[O-],acetate,a\n"
XTB = Recipe(registry.oracle_spec("xtb", "gfn2-xtb"), conformers=2)
FLAGS = ["--level", "gfn2-xtb", "--conformers", 2]
IDS = ["fluoroethanol_0", "fluoroethanol_1", "007_0", "acetate_0"]


def build(source, output, recipe=XTB):
    return building.build(list(read_inputs(source)), output, recipe, Resources(workers=1))


def minima(path):
    return {c.id: c.optimal_energy for c in load_set(str(path)).conformers}


def file_with(folder, name, text):
    (folder / name).write_text(text)
    return folder / name


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return file_with(tmp_path_factory.mktemp("input"), "molecules.csv", MOLECULES)


@pytest.fixture(scope="module")
def built(source, tmp_path_factory):
    output = tmp_path_factory.mktemp("built") / "set.db"
    done = optbench("dataset", "build", source, "--output", output, *FLAGS, "--workers", 2)
    assert done.stdout == f"{output} holds 4 conformers at gfn2-xtb, from xtb.\n"
    return output


def test_a_set_keeps_names_keys_charges_and_its_level(built):
    data = load_set(str(built))
    assert (data.info.level, data.info.engine) == ("gfn2-xtb", "xtb")
    assert [c.id for c in data.conformers] == IDS
    assert [(c.keys["split"], c.start.charge) for c in data.conformers[2:]] == [("b", 0), ("a", -1)]
    assert sorted(path.name for path in built.parent.iterdir()) == ["set.db", "set_trajectories.db"]
    assert str(built.parent).encode() not in built.read_bytes()


def test_the_level_that_built_a_set_recovers_all_of_its_energy(built, tmp_path):
    (run,) = api.run("xtb", built, out=tmp_path, workers=1)
    metrics = api.run_metrics(run)
    assert (run.oracle.engine, metrics["pct_success"]) == ("xtb", 100)
    assert metrics["pct_T"] == pytest.approx(100, abs=0.1)


def test_the_frames_run_from_each_start_to_its_reference(built):
    frames = ase.db.connect(built.with_name("set_trajectories.db"))
    for row in ase.db.connect(built).select():
        path = list(frames.select(moses_id=row.moses_id, conformation_id=row.conformation_id))
        assert [frame.iteration for frame in path] == list(range(len(path)))
        assert np.array_equal(path[0].positions, row.positions)
        assert np.array_equal(path[0].data["forces"], row.data["forces"])
        assert np.array_equal(path[-1].positions, row.data["optimal_positions"])
        assert path[-1].data["energy"] == row.data["optimal_energy"] < row.data["energy"]
    paired = load_set(str(built), trajectories=built.with_name("set_trajectories.db"))
    assert {c.id: c.optimal_energy for c in paired.conformers} == minima(built)


def test_a_finished_build_is_left_alone(source, built):
    before = built.read_bytes()
    assert build(source, built)["n"] == 4
    with pytest.raises(InputError, match="built from other input or options"):
        build(source, built, Recipe(XTB.oracle, seed=1))
    assert built.read_bytes() == before


@pytest.mark.parametrize("name", ["set.db", "set_trajectories.db"])
@pytest.mark.quick
def test_a_strangers_file_is_never_overwritten(source, tmp_path, name):
    ase.db.connect(tmp_path / name).write(Atoms("H"))
    with pytest.raises(InputError, match=f"{name} exists and is not from this build"):
        build(source, tmp_path / "set.db")
    assert [path.name for path in tmp_path.iterdir()] == [name]


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        ("C[NH3+].[Cl-] salt", ["--output", "set.db"], "several fragments"),
        ("CO", ["--output", "set.sdf"], "must end in .db"),
        ("CO", ["--output", "in.smi/set.db"], "Cannot make the folder"),
        ("CO", ["--output", "set.db", "--level", "mp2"], "Unknown level"),
        ("CO", ["--output", "set.db", "--engine", "xtb"], "cannot compute"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, text, flags, message):
    file_with(tmp_path, "in.smi", text)
    assert message in optbench("dataset", "build", "in.smi", *flags, expect=2, cwd=tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["in.smi"]


@pytest.mark.quick
def test_a_second_build_of_one_file_is_refused(source, tmp_path):
    with open_journal(tmp_path / "set.db", XTB), pytest.raises(InputError, match="in use"):
        build(source, tmp_path / "set.db")


def test_3d_inputs_are_the_starts_and_saddle_points_are_left(tmp_path):
    planar = Atoms("NH3", [[0, 0, 0], [1, 0, 0], [-0.5, 0.866, 0], [-0.5, -0.866, 0]])
    planar.rotate(40, (1, 2, 3))
    inputs = [planar, to_atoms(embed("N"))]
    inputs[0].info["name"], inputs[1].info["name"] = "planar", "pyramid"
    ase.io.write(tmp_path / "in.xyz", inputs)
    flags = ["--output", "set.db", "--frequencies", "--workers", 1, *FLAGS]
    done = optbench("dataset", "build", "in.xyz", *flags, cwd=tmp_path)
    assert "Saddle points" not in done.stdout
    rows = list(ase.db.connect(tmp_path / "set.db").select())
    assert [(row.saddle_point, len(row.data["frequencies"])) for row in rows] == [(0, 6), (0, 6)]
    assert rows[0].data["optimal_energy"] == pytest.approx(rows[1].data["optimal_energy"], abs=1e-6)
    assert np.allclose(rows[1].positions, inputs[1].positions, atol=1e-7)


@pytest.mark.parametrize("engine", ["xtb", "pyscf"])
def test_a_build_leaves_planar_ammonia_without_frequencies(engine, tmp_path):
    level = "gfn2-xtb" if engine == "xtb" else "b3lyp/sto-3g"
    ase.io.write(tmp_path / "in.xyz", to_atoms(planar_ammonia()))
    record = api.dataset_build(
        tmp_path / "in.xyz", tmp_path / "set.db", level=level, engine=engine, workers=1
    )
    assert (record["saddle_points"], record["without_saddle_test"]) == ([], {})
    assert record["level_revision"] == 2
    (conformer,) = load_set(str(tmp_path / "set.db")).conformers
    assert 100 < Atoms("NH3", conformer.optimal_positions).get_angle(1, 0, 2) < 110


def as_release_0_4_wrote_it(path, **changes):
    database = ase.db.connect(path)
    database.count()  # ASE reads the metadata on first use
    ours = database.metadata["optbench"] | changes
    del ours["level_revision"], ours["without_saddle_test"]
    database.metadata = database.metadata | {"optbench": ours}


def test_an_old_finished_build_is_kept_with_a_note_unless_its_level_was_wrong(
    source, built, tmp_path, capsys
):
    output = shutil.copytree(built.parent, tmp_path / "old") / built.name
    as_release_0_4_wrote_it(output)
    assert build(source, output)["n"] == 4
    assert "could stop on a saddle point" in capsys.readouterr().err
    shutil.copy(built, output)
    as_release_0_4_wrote_it(output, level="b3lyp/6-31g(2df,p)")
    before = output.read_bytes()
    with pytest.raises(InputError, match=r"are wrong: optbench 0\.4 and earlier gave"):
        build(source, output)
    assert output.read_bytes() == before


@pytest.mark.quick
def test_only_the_starts_of_a_corrected_level_have_new_keys_in_the_journal(tmp_path, monkeypatch):
    recipe = Recipe(registry.oracle_spec("pyscf", "b3lyp-d3bj/dzvp"))
    with open_journal(tmp_path / "set.db", recipe) as journal:
        now = [journal.key(embed(smiles)) for smiles in ("Br", "I")]
        monkeypatch.setattr("optbench.build.journal.revision_marks", lambda *_: [])
        assert journal.key(embed("Br")) == now[0] and journal.key(embed("I")) != now[1]


def test_an_old_journals_termination_on_a_saddle_point_is_not_taken(tmp_path):
    ase.io.write(tmp_path / "in.xyz", to_atoms(planar_ammonia()))
    (conformer,) = read_inputs(tmp_path / "in.xyz")
    calls = until_the_saddle(conformer.start, XTB, registry.create)
    with open_journal(tmp_path / "set.db", XTB) as journal:
        key = journal.key(conformer.start)
        for call in calls:
            journal.put_call(key, call)
        journal._store.put("verdict", key, "plain", {"calls": len(calls), "passes": 1})
        journal.commit()
    build(tmp_path / "in.xyz", tmp_path / "set.db")
    (lowest,) = minima(tmp_path / "set.db").values()
    assert lowest < calls[-1].energy - 0.2  # eV: xTB's barrier to inversion is about 0.26


def test_the_ids_of_a_set_outlast_building_it_anew(built, tmp_path):
    database = ase.db.connect(tmp_path / "in.db")
    for number in (7, 3):
        database.write(to_atoms(embed("O", number)), moses_id=331314, conformation_id=number)
    build(tmp_path / "in.db", tmp_path / "set.db")
    assert list(minima(tmp_path / "set.db")) == ["331314_7", "331314_3"]
    build(built, tmp_path / "again.db")
    assert minima(tmp_path / "again.db") == pytest.approx(minima(built), abs=1e-6)


def test_what_never_converges_is_listed_and_the_rest_is_written(tmp_path):
    text = "OO peroxide\nNCC(=O)O slow\n[C@H]12CC[C@H](C1)O2 one\n[C@H]12CC[C@@H](C1)O2 other\n"
    recipe = Recipe(XTB.oracle, conformers=1, steps=2)
    record = build(file_with(tmp_path, "in.smi", text), tmp_path / "set.db", recipe)
    assert record["failed"]["slow_0"].endswith("pass 3: not converged in 1 step")
    assert "ETKDG found no geometry" in record["failed"].values()
    assert record["n"] + len(record["failed"]) == 4
    assert "slow_0" not in minima(tmp_path / "set.db")


def test_a_set_of_failures_alone_is_not_written(tmp_path):
    with pytest.raises(InputError, match=r"(?s)No conformer reached a reference.*H to Rn"):
        build(file_with(tmp_path, "in.smi", "[Ra] radium"), tmp_path / "set.db")
    assert not (tmp_path / "set.db").exists()


def test_a_proton_that_moves_is_flagged(tmp_path):
    source = file_with(tmp_path, "in.smi", "[NH3+]CC(=O)[O-] glycine")
    record = build(source, tmp_path / "set.db", Recipe(XTB.oracle, conformers=1))
    assert record["bonds_changed"] == ["glycine_0"]
    assert ase.db.connect(tmp_path / "set.db").get(1).bonds_changed


def stored_calls(output):
    with contextlib.suppress(sqlite3.Error):
        uri = f"file:{work_folder(output) / STORE_NAME}?mode=rw"
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as store:
            return set(store.execute("SELECT scope, key FROM facts WHERE kind = 'call'"))
    return set()


def test_a_killed_build_resumes_inside_a_relaxation(source, built, tmp_path, monkeypatch):
    output = tmp_path / "set.db"
    process = launch("dataset", "build", source, "--output", output, *FLAGS, "--workers", 1)
    wait_for(lambda: len(stored_calls(output)) >= 2)
    process.kill()
    process.communicate()
    before, after, put_call = stored_calls(output), set(), Journal.put_call

    def watched(journal, key, call):
        after.add((key, str(call.index)))
        put_call(journal, key, call)

    monkeypatch.setattr(Journal, "put_call", watched)
    record = build(source, output)
    assert before and not before & after
    assert len(before | after) == record["gradients"]
    assert minima(output) == pytest.approx(minima(built), abs=1e-5)


def crash_on_sulfur(start, recipe, earlier, relax=jobs.relax):
    for item in relax(start, recipe, earlier):
        yield item
        if item is not None and 16 in start.numbers:
            os.kill(os.getpid(), signal.SIGKILL)


def test_a_conformer_that_kills_its_worker_is_unfinished_not_failed(
    source, built, tmp_path, monkeypatch
):
    output = tmp_path / "set.db"
    with monkeypatch.context() as patch:
        patch.setattr(jobs, "relax", crash_on_sulfur)
        record = build(source, output)
    assert (record["n"], record["failed"], list(record["unfinished"])) == (3, {}, ["007_0"])
    assert (work_folder(output) / "optbench.log").read_text().count("007_0") == 3
    assert build(source, output)["unfinished"] == {}
    assert minima(output) == pytest.approx(minima(built), abs=1e-5)


def test_a_cluster_builds_the_same_set(source, built, tmp_path, cluster):  # noqa: F811
    cluster.scheduler()
    cluster.worker()
    output = tmp_path / "set.db"
    optbench("dataset", "build", source, "--output", output, *FLAGS, "--scheduler", cluster.file)
    assert minima(output) == minima(built)


@pytest.mark.parametrize(
    ("level", "engine"),
    [(name, "pyscf") for name in list(LEVELS)[:3]] + [(DEFAULT_LEVEL, "psi4")],
)
def test_each_dft_level_finds_the_bond_of_hydrogen(level, engine, tmp_path, request):
    if engine == "psi4":
        request.getfixturevalue("psi4")
    source = file_with(tmp_path, "in.xyz", "2\nhydrogen\nH 0 0 0\nH 0 0 0.78\n")
    build(source, tmp_path / "set.db", Recipe(registry.oracle_spec(engine, level)))
    data = load_set(str(tmp_path / "set.db"))
    (conformer,) = data.conformers
    assert (data.info.level, data.info.engine) == (level, engine)
    assert np.linalg.norm(np.subtract(*conformer.optimal_positions)) == pytest.approx(
        0.745, abs=0.02
    )
    assert conformer.optimal_energy / HARTREE == pytest.approx(-1.168, abs=0.012)
    database = ase.db.connect(tmp_path / "set.db")
    (stored,) = database.get(1).data["optimal_energy"]
    atom = database.metadata["atomrefs"]["energy"][1] if level == DEFAULT_LEVEL else 0.0
    assert stored + 2 * atom == pytest.approx(conformer.optimal_energy / HARTREE)


def test_a_build_keeps_to_the_psi4_release_that_began_it(psi4, tmp_path):
    recipe, output = Recipe(registry.oracle_spec("psi4", DEFAULT_LEVEL)), tmp_path / "set.db"
    with open_journal(output, recipe) as journal:
        journal.pin_release(OracleInfo("psi4", DEFAULT_LEVEL, 0.0, "1.1"))
        journal.commit()
    with pytest.raises(InputError, match=r"began with psi4 1\.1, and"):
        build(file_with(tmp_path, "water.smi", "O"), output, recipe)
