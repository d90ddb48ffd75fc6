"""A plug-in that gives no forces is known by its energies."""

import sqlite3

import ase.io
import pytest

import optbench as api
from optbench.chem.molecule import to_atoms
from optbench.runs import preflight
from optbench.store.sqlite import writing
from tests.support import embed
from tests.tasks import scans

# SQLite reads the weight, as compiled code would: Python never sees the file being opened.
SOURCE = """
import sqlite3
from ase.calculators.calculator import Calculator

class Model(Calculator):
    implemented_properties = {properties}

    def calculate(self, atoms, properties, changes):
        (weight,) = sqlite3.connect("weights").execute("PRAGMA user_version").fetchone()
        energy = -1e4 + weight / 100 * atoms.get_distance(0, 3)
        self.results = {{"energy": energy, "forces": 0 * atoms.positions}}
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    """A function that sets the plug-in's weight, and runs it on a scan."""
    monkeypatch.chdir(tmp_path)
    data = scans.write(tmp_path / "scan.xyz", scans.scan("FCCF", scan="a", dihedral="0 1 2 3"))

    def run(weight, properties=("energy",), **keywords):
        (tmp_path / "model.py").write_text(SOURCE.format(properties=properties))
        sqlite3.connect("weights").execute(f"PRAGMA user_version = {weight}").connection.close()
        (done,) = api.run("model.py:Model", data, task="energies", **scans.OPTIONS, **keywords)
        return done

    return run


@pytest.mark.parametrize("properties", [("energy",), ("energy", "forces")])
def test_new_weights_start_a_new_run(run, properties, capfd):
    first, changed = run(1, properties), run(2, properties)
    assert "differs from its stored run in the calculator's energy" in capfd.readouterr().err
    old, new = (each.outcomes[0].result("energies").energy + 1e4 for each in (first, changed))
    assert new == pytest.approx(2 * old)


@pytest.mark.parametrize(("last", "atoms", "cap"), [("OCCO", 10, 0), ("CCCO", 12, 32)])
def test_a_weight_that_only_one_molecule_feels_starts_a_new_run(
    last, atoms, cap, tmp_path, monkeypatch
):
    """Glycol has a new pair of elements. Propanol has nothing new, but is another molecule."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(preflight, "_MOST_MOLECULES", cap)
    frames = [to_atoms(embed(smiles)) for smiles in ("CCO", last) for _ in range(4)]
    for index, frame in enumerate(frames):
        frame.positions *= 1 + index / 1000
        frame.info["relative_energy"] = index / 10
    ase.io.write("set.xyz", frames)
    source = SOURCE.replace("weight / 100", f"weight * (len(atoms) == {atoms})")
    (tmp_path / "model.py").write_text(source.format(properties=["energy"]))
    for weight in (1, 2):
        sqlite3.connect("weights").execute(f"PRAGMA user_version = {weight}").connection.close()
        (done,) = api.run("model.py:Model", "set.xyz", task="energies", **scans.OPTIONS)
    energy = max(each.result("energies").energy for each in done.outcomes)
    assert energy + 1e4 == pytest.approx(2 * frames[-1].get_distance(0, 3))


def test_shards_with_other_weights_are_not_joined(run):
    run(1, shard="1/2")
    run(2, shard="2/2")
    assert [each.complete for each in api.load_runs()] == [False, False]


def test_a_run_resumes_only_if_it_has_energies_to_compare(run, tmp_path, capfd):
    first = run(1)
    assert run(1).id == first.id and "differs" not in capfd.readouterr().err
    with writing(tmp_path / "runs") as store:
        ((key, job),) = store.read("job", "").items()
        del job["evidence"]["energy_fingerprints"]
        store.put("job", "", key, job)
        store.commit()
    run(2)
    assert "compared only forces" in capfd.readouterr().err
