import ase.db
import ase.io
import numpy as np
import pytest
from rdkit import Chem

import optbench as api
from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.errors import InputError
from optbench.export import geometries, training
from optbench.tasks.relaxation.metrics import judge
from optbench.units import HARTREE
from optbench.workers.resources import Resources
from tests.runs.support import write_set
from tests.support import optbench

ONE_WORKER = Resources(workers=1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """MMFF, with paths, and xTB on methanol and on borane, for which MMFF has no parameters."""
    folder = tmp_path_factory.mktemp("runs")
    data = write_set(folder / "set.db", ("CO", "B"))
    api.run("mmff", data, out=folder, workers=1, keep_trajectories=True, steps=20)
    api.run("xtb", data, out=folder, workers=1, steps=20)
    return folder


@pytest.fixture(scope="module")
def runs(folder):
    return api.load_runs(folder)


def test_starts_terminals_and_references_carry_the_scores(folder, runs, tmp_path):
    done = optbench("export", folder, "--output", tmp_path / "out.sdf", "--run", "mmff")
    assert "Wrote 5 geometries to" in done.stdout and "No terminal for 1" in done.stderr
    mols = list(Chem.SDMolSupplier(tmp_path / "out.sdf", removeHs=False))
    assert [mol.GetProp("role") for mol in mols] == [*geometries.ROLES, "start", "reference"]
    good, failed = (judge(outcome, runs[0].oracle.error) for outcome in runs[0].outcomes)
    assert mols[1].GetDoubleProp("pct") == good.pct
    assert mols[1].GetDoubleProp("oracle_energy_hartree") == good.outcome.score.energy / HARTREE
    assert (mols[3].GetProp("diverged"), mols[3].GetProp("reason")) == ("True", failed.reason)
    conformer = good.outcome.conformer
    wanted = (
        conformer.start.positions,
        good.outcome.relaxation.positions,
        conformer.optimal_positions,
    )
    assert np.allclose([mol.GetConformer().GetPositions() for mol in mols[:3]], wanted, atol=1e-4)


@pytest.mark.parametrize("suffix", [".sdf", ".xyz", ".db"])
def test_an_export_is_a_set_again(runs, tmp_path, suffix):
    output = tmp_path / f"out{suffix}"
    assert geometries.export_geometries(runs, ["terminal"], output) == 3
    conformers = load_set(str(output)).conformers
    assert [c.id for c in conformers] == [
        "0_0 mmff terminal",
        "0_0 xtb terminal",
        "1_0 xtb terminal",
    ]
    assert [c.smiles for c in conformers] == ["CO", "CO", "B"]
    assert np.allclose(
        conformers[2].start.positions, runs[1].outcomes[1].relaxation.positions, atol=1e-4
    )


def test_runs_are_chosen_by_name_or_id_and_conformers_by_id(runs):
    assert geometries.choose(runs, [], []) == runs
    assert geometries.choose(runs, ["xtb", runs[1].id[:8], runs[0].id], []) == runs[::-1]
    (run,) = geometries.choose(runs, ["xtb"], ["1_0"])
    assert [outcome.conformer.id for outcome in run.outcomes] == ["1_0"]
    with pytest.raises(InputError, match=f"{runs[0].id}  mmff on set"):
        geometries.choose(runs, ["painn"], [])
    with pytest.raises(InputError, match=r"no conformer 9_9\. The ids begin: 0_0, 1_0"):
        geometries.choose(runs, [], ["9_9"])


@pytest.mark.parametrize("suffix", [".xyz", ".traj", ".db"])
def test_a_path_goes_from_start_to_terminal_with_energies(folder, runs, tmp_path, suffix):
    output, outcome = tmp_path / f"path{suffix}", runs[0].outcomes[0]
    geometries.export_paths(folder, geometries.choose(runs, [], ["0_0"]), output)
    frames = ase.io.read(output, ":")
    assert len(frames) == outcome.relaxation.steps + 1
    assert np.allclose(frames[0].positions, outcome.conformer.start.positions, atol=1e-7)
    assert np.allclose(frames[-1].positions, outcome.relaxation.positions, atol=1e-7)
    assert frames[-1].get_potential_energy() < frames[0].get_potential_energy()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--paths", "--run", "xtb"], "--keep-trajectories"),
        (["--only", "terminal", "--run", "mmff", "--conformer", "1_0"], "nothing to export"),
        (["--dft-forces"], "must end in .db"),
        (["--paths", "--dft-forces"], "only one of"),
    ],
)
def test_what_cannot_be_exported_leaves_no_file(folder, tmp_path, flags, message):
    done = optbench("export", folder, "--output", tmp_path / "out.xyz", *flags, expect=2)
    assert message in done.stderr
    assert not list(tmp_path.iterdir())


def test_training_data_has_the_oracles_forces_at_each_terminal(folder, runs, tmp_path):
    output = tmp_path / "train.db"
    done = optbench("export", folder, "--output", output, "--dft-forces", "--workers", 1)
    assert "Left out 1_0 of mmff" in done.stderr
    rows = list(ase.db.connect(output).select())
    named = [(row.calc, row.moses_id, row.conformation_id) for row in rows]
    assert named == [("mmff", 0, 0), ("xtb", 0, 1), ("xtb", 1, 0)]
    outcome = runs[0].outcomes[0]
    terminal = outcome.conformer.start.moved_to(outcome.relaxation.positions)
    (expected,) = registry.create(registry.resolve("xtb")).compute([terminal])
    assert rows[0].data["energy"] == pytest.approx([outcome.score.energy / HARTREE])
    assert np.allclose(rows[0].data["forces"], expected.forces / HARTREE, atol=1e-7)


def test_dft_forces_are_formation_labelled_and_cached(tmp_path, monkeypatch):
    (tmp_path / "in.xyz").write_text("2\nhydrogen\nH 0 0 0\nH 0.3 0.4 0.62\n")
    runs = api.run("xtb", tmp_path / "in.xyz", out=tmp_path, oracle="none", workers=1)
    training.export_training(runs, tmp_path / "train.db", None, ONE_WORKER)
    monkeypatch.setattr("optbench.runs.labelling.fit_pool", None)
    training.export_training(runs, tmp_path / "again.db", None, ONE_WORKER)
    first, again = (ase.db.connect(tmp_path / name).get(1) for name in ("train.db", "again.db"))
    assert first.data["energy"] == again.data["energy"] == pytest.approx([-0.167], abs=0.005)
    (conformer,) = load_set(str(tmp_path / "train.db")).conformers
    assert conformer.energy / HARTREE == pytest.approx(-1.172, abs=0.005)
    assert np.array_equal(first.data["forces"], again.data["forces"])
