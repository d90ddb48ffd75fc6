import json
import sqlite3

import numpy as np
import pytest
from ase.calculators.singlepoint import SinglePointCalculator
from ase.db import connect

from optbench.datasets.formats.ase_db import our_metadata
from optbench.levels import find_level
from optbench.units import BOHR, HARTREE
from tests.datasets.samples import atoms, load, refusal, row, told, write_database
from tests.reference import PSI4_SMALL

METHANOL = find_level("wb97x-d/def2-svp").reference_energy([6, 8, 1, 1, 1, 1])


def test_real_rows_equal_what_ase_reads(shared):
    path = shared / "nabla2dft" / "conformers-50.db"
    loaded = load(path)
    assert (loaded.info.level, loaded.info.engine, loaded.notes) == ("wb97x-d/def2-svp", "psi4", ())
    assert loaded.conformers[3].energy / HARTREE == pytest.approx(-887.1465375, abs=1e-7)
    for conformer, theirs in zip(loaded.conformers, connect(path).select(), strict=True):
        assert conformer.id == f"{theirs.moses_id}_{theirs.conformation_id}"
        assert np.array_equal(conformer.start.positions, theirs.positions)
        assert np.array_equal(conformer.forces, theirs.data.forces * HARTREE)


def test_the_last_of_shuffled_frames_is_the_reference():
    paths = PSI4_SMALL / "trajectories.db"
    loaded = load(PSI4_SMALL / "initial.db", trajectories=paths)
    assert len(loaded.conformers) == 3 and not loaded.notes
    for conformer in loaded.conformers:
        frames = connect(paths).select(moses_id=conformer.keys["moses_id"])
        last = max(frames, key=lambda frame: frame.iteration)
        assert np.array_equal(conformer.optimal_positions, last.positions)
        assert conformer.optimal_energy < conformer.energy


@pytest.mark.quick
@pytest.mark.parametrize(
    "data",
    [
        {"energy": -1.0},
        {"energy": np.array([-1.0])},
        {"energy": None, "initial_energy": [-1.0]},
        {"energy": METHANOL / HARTREE - 1},
    ],
)
def test_energies_become_totals_in_ev(tmp_path, data):
    (conformer,) = load(write_database(tmp_path / "a.db", [row("CO", 7, **data)])).conformers
    assert conformer.energy == pytest.approx(METHANOL - HARTREE, abs=1e-9)
    assert (conformer.id, conformer.molecule) == ("7_0", "7")


def test_metadata_gives_units_and_references(tmp_path):
    molecule, keys, data = row("P", 1, energy=[-10.0])
    molecule.positions /= BOHR
    metadata = {
        "_distance_unit": "Bohr",
        "_property_unit_dict": {"energy": "eV", "forces": "eV/Bohr"},
        "atomrefs": {"energy": [0, -13.0] + [0] * 13 + [-9000.0]},
    }
    path = write_database(tmp_path / "a.db", [(molecule, keys, data)], metadata)
    (conformer,) = load(path).conformers
    assert conformer.energy == pytest.approx(-9049)
    assert np.allclose(conformer.forces, 0.01 / BOHR)
    assert np.allclose(conformer.start.positions, atoms("P").positions)
    assert "against --energy-unit hartree" in refusal(path, energy_unit="Hartree")


def test_a_formation_energy_needs_references(tmp_path):
    assert "not a total" in refusal(write_database(tmp_path / "a.db", [row("P", 1)]))


def test_a_calculators_results_are_in_ev_and_other_data_needs_a_unit(tmp_path):
    molecule = atoms("CO")
    molecule.calc = SinglePointCalculator(molecule, energy=METHANOL, forces=np.ones((6, 3)))
    path = write_database(
        tmp_path / "a.db", [(molecule, {}, {}), (atoms("CO"), {}, {"energy": -1})]
    )
    loaded = load(path)
    assert [c.energy for c in loaded.conformers] == [METHANOL, None]
    assert loaded.info.engine is None and "energies-unused.unit" in told(loaded.notes)


def test_our_own_metadata_sets_the_level(tmp_path):
    ours = {"version": 1, "level": "gfn2-xtb", "engine": "xtb", "energies": "total"}
    optimum = {"optimal_energy": [-1.5], "optimal_positions": np.ones((6, 3))}
    rows = [row("CO", 1, {"saddle_point": True}, name="007", **optimum)]
    path = write_database(tmp_path / "a.db", rows, {"optbench": ours})
    loaded = load(path)
    (conformer,) = loaded.conformers
    assert (loaded.info.level, loaded.info.engine) == ("gfn2-xtb", "xtb")
    assert (conformer.id, conformer.optimal_energy) == ("007_0", -1.5 * HARTREE)
    assert conformer.keys["saddle_point"] is True
    for options in ({}, {"energy_unit": "ignore"}):
        (bare,) = load(path, level="b3lyp/sto-3g", **options).conformers
        assert bare.energy is None and bare.optimal_positions is None
    assert np.array_equal(conformer.optimal_positions, np.ones((6, 3)))
    newer = write_database(tmp_path / "b.db", rows, {"optbench": ours | {"version": 2}})
    assert "Upgrade optbench" in refusal(newer)


def test_the_json_data_of_older_databases_is_read(tmp_path):
    path = write_database(tmp_path / "a.db", [row("O", 1)])
    data = {"energy": -1, "forces": {"__ndarray__": [[3, 3], "float64", [1.0] * 9]}}
    with sqlite3.connect(path) as database:
        database.execute("UPDATE systems SET data = ?", [json.dumps(data)])
    assert np.array_equal(load(path).conformers[0].forces, np.full((3, 3), HARTREE))


def test_reading_leaves_nothing_beside_the_file(tmp_path):
    path = write_database(tmp_path / "a.db", [row("O", 1)]).rename(tmp_path / "a #1?%20.db")
    database = sqlite3.connect(path)
    database.execute("PRAGMA journal_mode = WAL")
    database.close()
    assert len(load(path).conformers) == 1
    assert our_metadata(tmp_path / "absent.db") == {}
    assert list(tmp_path.iterdir()) == [path]


def test_files_that_are_no_whole_ase_database_are_refused(tmp_path):
    whole = write_database(tmp_path / "a.db", [row("O", 1)]).read_bytes()
    assert "truncated" in refusal(tmp_path / "cut.db", whole[:-1])
    assert "not an ASE database" in refusal(tmp_path / "page.db", "<html>")
    sqlite3.connect(tmp_path / "other.db").execute("CREATE TABLE data (H)").connection.close()
    assert "Hamiltonian" in refusal(tmp_path / "other.db")
    assert "is empty" in refusal(write_database(tmp_path / "none.db", [], {"a": 1}))


@pytest.fixture
def starts(tmp_path):
    return write_database(tmp_path / "starts.db", [row("CO", 1), row("O", 2)])


@pytest.mark.quick
def test_without_an_optimal_energy_the_last_frame_gives_it(tmp_path, starts):
    frames = [row("CO", 1, iteration=step, energy=-1 - step / 100) for step in (2, 10, 0)]
    loaded = load(starts, trajectories=write_database(tmp_path / "paths.db", frames))
    first, second = loaded.conformers
    assert first.energy - first.optimal_energy == pytest.approx(0.1 * HARTREE)
    assert second.optimal_positions is None and told(loaded.notes)[
        "trajectories-incomplete.absent"
    ]["ids"] == [second.id]


def test_trajectories_of_another_set_are_refused(tmp_path, starts):
    other = write_database(tmp_path / "other.db", [row("CO", 9, {"iteration": 0})])
    assert "belong together" in refusal(starts, trajectories=other)
    wrong = write_database(tmp_path / "wrong.db", [row("OC", 1, {"iteration": 0})])
    assert "row 1 (1_0): its atoms, or their order" in refusal(starts, trajectories=wrong)


def test_trajectories_given_as_the_set_are_recognised(tmp_path):
    path = write_database(tmp_path / "a.db", [row("O", 1, {"iteration": i}) for i in range(2)])
    assert "Give it as --trajectories" in refusal(path)
