"""`--task torsions`, and the constraint that holds a dihedral."""

import json
import os

import ase.io
import numpy as np
import pytest
from rdkit.Chem import AllChem, rdMolTransforms

import optbench as api
from optbench.engines import cuda
from optbench.engines.registry import create, resolve
from optbench.tasks.relaxation.constraint import HeldGeometry, HoldingEngine, Projection
from optbench.units import KCAL_PER_MOL
from tests.runs.support import notices_in
from tests.support import ROOT, embed
from tests.tasks.scans import OPTIONS, frame, mmff_kcal, scan, turned, write, write_scans
from tests.workers import test_gpus
from tests.workers.test_cluster import cluster as cluster  # the fixture

TORSIONS = OPTIONS | {"task": "torsions"}


def dihedral(positions):
    return ase.Atoms(positions=positions).get_dihedral(0, 1, 2, 3)


def by_rdkit(smiles, angle):
    mol = turned(smiles, angle)
    field = AllChem.MMFFGetMoleculeForceField(mol, AllChem.MMFFGetMoleculeProperties(mol))
    field.MMFFAddTorsionConstraint(0, 1, 2, 3, False, angle, angle, 100.0)
    field.Minimize(maxIts=5000, forceTol=1e-6)
    return mmff_kcal(mol)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("smiles", "dihedrals"),
    [
        ("CCCO", [(0, 1, 2, 3)]),
        ("C1CCCCO1", [(0, 1, 2, 3)]),
        ("CCCCCO", [(2, 3, 4, 5), (0, 1, 2, 3), (1, 2, 3, 4)]),
        ("NC=O", [(1, 3, 0, 4), (2, 1, 0, 3)]),
    ],
)
def test_the_held_forces_are_the_slope_even_far_from_the_constraint(smiles, dihedrals):
    start, random = HeldGeometry.of(embed(smiles), tuple(dihedrals)), np.random.default_rng(0)
    here = start.positions + random.normal(0, 0.15, start.positions.shape)
    step = random.normal(0, 1e-5, here.shape)
    engine = HoldingEngine(create(resolve("mmff")))
    middle, up, down = engine.compute([start.moved_to(here + s) for s in (0, step, -step)])
    assert np.vdot(middle.forces, step) == pytest.approx((down.energy - up.energy) / 2, rel=1e-4)
    before, after = (
        ase.Atoms(positions=positions).get_dihedrals(dihedrals)
        for positions in (start.positions, Projection(start, here).positions)
    )
    assert (after - before + 180) % 360 == pytest.approx(180, abs=1e-6)


def test_each_frame_ends_where_plain_rdkit_takes_it(tmp_path):
    angles = (-100, 30, 150)
    data = write(
        tmp_path / "set.xyz", scan("CCCC", angles) + scan("FCCO", angles, dihedral="0 1 2 3")
    )
    (run,) = api.run("mmff", data, out=tmp_path, fmax=0.002, **TORSIONS)
    for outcome in run.outcomes:
        smiles, angle = outcome.conformer.id.split("_")
        end = outcome.relaxation
        assert end.converged and end.rmsd > 0
        assert dihedral(end.positions) == pytest.approx(int(angle) % 360, abs=1e-5)
        assert end.energy / KCAL_PER_MOL == pytest.approx(by_rdkit(smiles, int(angle)), abs=2e-3)
    rmsds = [outcome.relaxation.rmsd for outcome in run.outcomes]
    assert api.run_metrics(run)["rmsd_mean"] == pytest.approx(np.mean(rmsds))


@pytest.mark.parametrize("optimizer", ["FIRE", "LBFGSLineSearch", "geomeTRIC"])
def test_an_unfinished_relaxation_holds_its_angle_and_has_only_the_calculators_energy(
    optimizer, tmp_path
):
    data = write(tmp_path / "set.xyz", [frame("CCCC", a, dihedral="0 1 2 3") for a in (25, 140)])
    options = {"optimizer": optimizer, "steps": 3, "keep_trajectories": True}
    (run,) = api.run("mmff", data, out=tmp_path, **options, **TORSIONS)
    for outcome, angle in zip(run.outcomes, (25, 140), strict=True):
        end = outcome.relaxation
        (plain,) = create(resolve("mmff")).compute(
            [outcome.conformer.start.moved_to(end.positions)]
        )
        assert end.energy == pytest.approx(plain.energy, abs=1e-10) and end.steps
        assert dihedral(end.positions) == pytest.approx(angle, abs=1e-5)
    api.export(tmp_path, output=tmp_path / "paths.xyz", paths=True)
    assert {round(dihedral(f.positions), 2) for f in ase.io.read(tmp_path / "paths.xyz", ":")} == {
        25,
        140,
    }
    assert "did not converge" in api.report(tmp_path, format="md")


def test_shards_join_and_the_gate_sees_another_calculator(tmp_path):
    data, options = write_scans(tmp_path / "set.xyz"), TORSIONS | {"fmax": 0.05, "out": tmp_path}
    for shard in ("1/2", "2/2"):
        api.run("mmff", data, shard=shard, **options)
    (run,) = json.loads(api.report(tmp_path, format="json"))["runs"]
    assert run["complete"] and run["n_relative"] == 9 and run["task"] == "torsions"
    assert all(each["rmsd"] is not None and each["converged"] for each in run["conformers"])
    api.baseline(tmp_path, output=tmp_path / "b.json")
    assert api.check(
        tmp_path / "b.json", max={"rmsd_mean": 1}, new_baseline=tmp_path / "c.json", workers=1
    )
    found = api.check(tmp_path / "c.json", steps=0, workers=1)
    assert "n_not_moved" in [finding.metric for finding in found.findings if finding.failed]


@pytest.mark.parametrize("task", ["energies", "torsions"])
def test_a_gpus_batches_and_a_cluster_give_the_same(task, tmp_path, cluster, monkeypatch):
    data = write(tmp_path / "set.xyz", scan("FCCF", dihedral="0 1 2 3"))
    options = OPTIONS | {"task": task} | ({"steps": 4} if task == "torsions" else {})
    cluster.scheduler()
    cluster.worker()
    (there,) = api.run("mmff", data, out=tmp_path / "a", scheduler=str(cluster.file), **options)
    monkeypatch.setenv("PYTHONPATH", f"{test_gpus.HERE / 'fake_gpus'}{os.pathsep}{ROOT}")
    monkeypatch.setattr(cuda, "_driver", object)
    card = test_gpus.card(tmp_path, batch_atoms=16)
    (here,) = api.run(card, data, out=tmp_path / "b", device="cuda:0", **options)
    assert ("cuda", 16) in {(call.device, call.atoms) for call in test_gpus.relaxing(tmp_path)}
    energies = [[o.result(task).energy for o in run.outcomes] for run in (there, here)]
    assert energies[0] == pytest.approx(energies[1], abs=1e-9)


def test_the_diagnosis_of_strain_names_the_same_groups(tmp_path):
    (tmp_path / "in.smi").write_text("C[N+](=O)[O-] nitromethane")
    options = {"level": "gfn2-xtb", "strain": "estimate", "fmax": 0.05, "workers": 1}
    (run,) = api.run("mmff", tmp_path / "in.smi", out=tmp_path, **options)
    bonds = {term.group for term in run.outcomes[0].strain.terms if term.kind == "bond"}
    assert bonds == {"nitro C–N", "nitro N–O", "C–H"}
    assert "nitro N–O bonds" in api.report(tmp_path, format="md")


def test_frames_outside_a_plug_ins_card_do_not_stop_its_run(tmp_path):
    card = tmp_path / "neutral.toml"
    factory = json.dumps(f"{ROOT}/tests/broken_calculators.py:sound")
    card.write_text(f"factory = {factory}\nneutral_singlets_only = true")
    data = write(tmp_path / "set.xyz", scan("FCC[O-]", (60, 180), dihedral="0 1 2 3"))
    (run,) = api.run(card, data, out=tmp_path, **TORSIONS)
    assert run.complete and api.run_metrics(run)["pct_covered"] == 0


@pytest.mark.parametrize("eclipsed", [False, True])
def test_a_frame_that_stays_on_a_saddle_point_is_named(eclipsed, tmp_path):
    """In anti butane, no force turns a methyl group that is exactly eclipsed."""
    frames = scan("CCCC", (150, 180, 210), dihedral="0 1 2 3")
    mol = turned("CCCC", 180)
    AllChem.MMFFOptimizeMolecule(mol)
    for methyl in ((2, 1, 0, 4), (1, 2, 3, 13)):
        rdMolTransforms.SetDihedralDeg(mol.GetConformer(), *methyl, 0 if eclipsed else 180)
    frames[1].positions = mol.GetConformer().GetPositions()
    data = write(tmp_path / "set.xyz", frames)
    api.run("mmff", data, out=tmp_path, fmax=0.01, **TORSIONS)
    spikes = notices_in(tmp_path).get("spikes")
    assert (spikes and spikes.values["ids"]) == (["CCCC_180"] if eclipsed else None)
