"""`finetune` from end to end: GOLF-10k with DFT once, and a small network with xTB for the rest."""

import json
import shutil
from unittest import mock

import ase.db
import numpy as np
import pytest
import torch

import optbench as api
from optbench.engines.base import Failure, Result
from optbench.engines.neural.lineage import read_record
from optbench.files import sha256_of
from optbench.finetune.model_runner import ModelRunner
from optbench.runs.labelling import Labelling
from optbench.units import HARTREE
from tests.engines.neural.invented import tame
from tests.support import ROOT, embed, optbench
from tests.workers.test_cluster import cluster  # noqa: F401

SMILES = "CO methanol\nOC wood-spirit\nCF fluoromethane\nC=O formaldehyde\n[OH-] hydroxide\n"
QUICK = {"rounds": 2, "updates": 9, "workers": 1}


@pytest.fixture
def small(tmp_path, monkeypatch):
    """A folder with a small network's card, and molecules."""
    monkeypatch.chdir(tmp_path)
    torch.save({"state_dict": tame("SchNet"), "epoch": 3}, "small.pt")
    card = 'checkpoint = "small.pt"\nlevel = "gfn2-xtb"\nenergy_zero = "total"\n'
    (tmp_path / "small.toml").write_text(card + '[settings]\nenergy_unit = "eV"\n')
    (tmp_path / "few.smi").write_text(SMILES)
    return tmp_path


def test_golf_10k_learns_the_length_of_an_s_h_bond(shared, tmp_path):
    weights = shutil.copy(shared / "checkpoints/golf/GOLF-10k/NNP_checkpoint_actor", tmp_path / "g")
    before, output = sha256_of(weights), tmp_path / "tuned.ckpt"
    (data := tmp_path / "thiols.smi").write_text("CS methanethiol\nCCS ethanethiol\n")
    flags = ["--labels", 12, "--rounds", 3, "--updates", 100, "--learning-rate", 1e-4, "--seed", 3]
    flags += ["--workers", 1, "--anchor-weight", 0]  # quicker, at the price of forgetting
    command = ["finetune", "--calc", weights, "--data", data, "--output", output, *flags]
    printed = " ".join(optbench(*command).stdout.split())
    result = json.loads(optbench(*command, "--format", "json").stdout)
    (old,), (new,) = (result[when]["conformers"] for when in ("before", "after"))
    assert (old["id"], old["diverged"], new["diverged"]) == ("methanethiol", True, False)
    assert (
        f"methanethiol diverged, {old['energy_drop_kcal']:.2f} {new['energy_drop_kcal']:.2f}"
        in printed
    )
    assert "the model got worse" in printed and "probably forgotten" in result["worse"][-1]
    assert sha256_of(weights) == before == read_record(output)["input"]["sha256"]
    assert {path.name for path in tmp_path.iterdir()} == {
        "g",
        data.name,
        output.name,
        "tuned_labels.db",
    }
    assert list(torch.load(output, "cpu")) == list(torch.load(weights, "cpu"))

    rows = list(ase.db.connect(result["labels_file"]).select())
    assert [(row.name, row.role) for row in rows] == [
        ("ethanethiol", "end"),
        ("ethanethiol", "path"),
    ] * 6
    atoms = rows[0].toatoms()
    assert atoms.get_distance(2, 8) < 1.15  # where the network went wrong
    atoms.calc = api.calculator(output)
    assert atoms.get_potential_energy() / HARTREE == pytest.approx(rows[0].data.energy[0], abs=0.1)


def test_stopped_at_any_point_it_resumes_to_the_same_bytes_and_pays_once(small, cluster):  # noqa: F811
    calm = api.finetune("small.toml", "few.smi", "calm/tuned.pt", 6, **QUICK)
    assert [each["n_labels"] for each in calm["rounds"]] == [3, 3] and calm["n_labels"] == 6
    assert "hydroxide: the network was trained on neutral singlets" in calm["notes"][0]
    assert "forces alone" in calm["notes"][1]

    paid, take, train = [], Labelling.take, ModelRunner.train

    def counted(stage, keys, item):
        take(stage, keys, item)
        paid.append(keys[0].positions.tobytes())
        if len(paid) == 3:
            raise KeyboardInterrupt

    def cut_short(runner, spec, schedule, number, sampler):
        if number == 1:
            raise KeyboardInterrupt
        return train(runner, spec, schedule, number, sampler)

    def go(**flags):
        return api.finetune("small.toml", "few.smi", "rough/tuned.pt", 6, **QUICK | flags)

    with mock.patch.object(Labelling, "take", counted):
        with pytest.raises(KeyboardInterrupt):
            go()
        cluster.scheduler()
        cluster.worker()
        with mock.patch.object(ModelRunner, "train", cut_short), pytest.raises(KeyboardInterrupt):
            go(scheduler=str(cluster.file))
        assert not (small / "rough/tuned.pt").exists()
        go(workers=2)
    assert len(paid) == len(set(paid)) == 6 + 1  # and the held-out start
    assert (small / "rough/tuned.pt").read_bytes() == (small / "calm/tuned.pt").read_bytes()

    # It runs without its card, and has seen methanol under neither name.
    (held,) = (each["id"] for each in calm["after"]["conformers"])
    seen = {"fluoromethane", "formaldehyde"}
    assert held == "methanol"
    flags = {"level": "gfn2-xtb", "workers": 1}
    (run,) = api.run("calm/tuned.pt", "few.smi", oracle="none", limit=4, **flags)
    assert set(run.tuned_on) == seen and run.calculator.level == "gfn2-xtb"
    api.score(workers=1)
    report = json.loads(api.report(format="json"))
    assert calm["after"]["conformers"][0].items() <= report["runs"][0]["conformers"][0].items()
    assert "fine-tuned on the molecules of fluoromethane, formaldehyde" in report["warnings"][0]
    assert set(report["runs"][0]["tuned_on"]) == seen


def test_failed_and_absurd_labels_are_left_out_and_diverged_training_writes_nothing(small):
    take, answers = Labelling.take, []

    def spoiling_two(stage, keys, item):
        answers.append(answer := item.result)
        if len(answers) == 2:
            item = item._replace(result=Failure("the SCF did not converge"))
        elif len(answers) == 1:
            item = item._replace(result=Result(answer.energy, answer.forces + 15_000))
        take(stage, keys, item)

    flags = {"holdout": 0, "updates": 6, "workers": 1, "limit": 1, "no_cache": True}
    with (
        mock.patch.object(Labelling, "take", spoiling_two),
        pytest.raises(api.InputError, match="lower --learning-rate"),
    ):
        api.finetune("small.toml", "few.smi", "tuned.pt", 4, learning_rate=1, **flags)
    assert not list(small.glob("tuned*.db")) and not (small / "tuned.pt").exists()
    with mock.patch.object(Labelling, "take", side_effect=AssertionError("paid twice")):
        result = api.finetune("small.toml", "few.smi", "tuned.pt", 4, **flags)
    absurd, failed = sorted(result["failures"], key=lambda failure: failure["reason"])
    assert failed == {"id": "methanol", "reason": "the SCF did not converge"}
    assert "absurd force" in absurd["reason"]
    assert "methanol was left out: it has an absurd force of 26,0" in " ".join(result["notes"])
    assert result["n_labels"] == ase.db.connect("tuned_labels.db").count() == 2
    assert any("No molecule was held out" in note for note in result["notes"])
    assert all(tensor.isfinite().all() for tensor in torch.load("tuned.pt")["state_dict"].values())


def test_a_built_set_is_free_and_a_replayed_one_is_held_out_in_part(shared, tmp_path):
    weights = shared / "checkpoints/golf/schnet-2k/NNP_checkpoint_actor"
    flags = {"replay": ROOT / "trajectories/drugs_trajectories.db", "updates": 4, "workers": 1}
    with mock.patch.object(Labelling, "take", side_effect=AssertionError("paid for")):
        result = api.finetune(weights, "demo", tmp_path / "t.pt", 0, holdout=0, limit=2, **flags)
    frames = ase.db.connect(ROOT / "trajectories/demo_trajectories.db")
    assert result["n_free"] == frames.count(name="halothane") + frames.count(name="thiamazole")
    assert result["labels_file"] is None and result["before"]["replay_forces_mae"] > 0
    assert len(read_record(tmp_path / "t.pt")["molecules"]) == 2 + 16
    note, poor_forces = api.accuracy(tmp_path / "t.pt", "demo", workers=1)["notes"]
    assert (poor_forces.code, poor_forces.values["case"]) == ("labels-far-off", "forces")
    assert "fine-tuned on the molecules of halothane_0, thiamazole_0, so" in note


def test_gradients_for_forces_and_molecules_beyond_the_network_are_found_early(small):
    atoms = ase.Atoms(
        "OH2", [[0, 0, 0], [1.1, 0, 0], [0, 1.0, 0]], calculator=api.calculator("xtb")
    )
    labels = {"energy": atoms.get_potential_energy(), "forces": -atoms.get_forces()}
    atoms.calc = ase.calculators.singlepoint.SinglePointCalculator(atoms, **labels)
    atoms.write("old.extxyz")
    with pytest.raises(api.InputError, match=r"they are gradients.*drop --replay"):
        api.finetune("small.toml", "few.smi", "tuned.pt", 2, replay="old.extxyz", workers=1)
    assert np.abs(labels["forces"]).max() > 1
    with pytest.raises(api.InputError, match="treats no molecule of ions, such as hydroxide"):
        (small / "ions.smi").write_text("[OH-] hydroxide")
        api.finetune("small.toml", "ions.smi", "other.pt", 2, workers=1)
    assert not list(small.glob("other*"))


def write_labelled(path, *rows):
    """Write molecules with xTB's labels. Each row has a name, a SMILES and an added force."""
    frames = []
    for place, (name, smiles, added) in enumerate(rows):
        start = embed(smiles)
        atoms = ase.Atoms(start.numbers, start.positions * (1 + place / 100), info={"name": name})
        atoms.calc = api.calculator("xtb")
        labels = {"energy": atoms.get_potential_energy(), "forces": atoms.get_forces()}
        labels["forces"][0, 0] += added
        atoms.calc = ase.calculators.singlepoint.SinglePointCalculator(atoms, **labels)
        frames.append(atoms)
    ase.io.write(path, frames)


def test_labels_with_absurd_forces_are_named_and_change_no_weight(small):
    data, replayed = [("a", "CO", 0), ("b", "CF", 0)], [("c", "C=O", 0)]
    write_labelled("data.extxyz", *data)
    write_labelled("replay.extxyz", *replayed)
    write_labelled("bad-data.extxyz", *data, ("x", "CO", 26_000))
    write_labelled("bad-replay.extxyz", *replayed, ("y", "O", 26_000))
    flags = {"holdout": 0, "updates": 4, "workers": 1, "anchor_weight": 0}
    results = [
        api.finetune(
            "small.toml", f"{k}data.extxyz", f"{k}t.pt", 0, replay=f"{k}replay.extxyz", **flags
        )
        for k in ("", "bad-")
    ]
    clean, spoilt = (torch.load(result["output"])["state_dict"] for result in results)
    assert all(torch.equal(clean[name], spoilt[name]) for name in clean)
    notes = " ".join(results[1]["notes"])
    assert "1 of 3 labels of bad-data" in notes and "1 of 2 labels of bad-replay" in notes
    assert "The unit of energy was assumed" in results[1]["notes"][0]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"calc": "mmff"}, r"--calc mmff --data few.smi --oracle none\n.*export --dft-forces"),
        ({"calc": "ase.calculators.emt:EMT"}, "export --dft-forces"),
        ({"output": "small.pt"}, "is the input"),
        ({"output": "link.pt"}, "is the input"),
        ({"output": "few.smi"}, "exists, and is not from fine-tuning"),
        ({"output": "taken.pt"}, "taken_labels.db exists"),
        ({"output": "tuned.toml"}, "another ending"),
        ({"level": "b3lyp/sto-3g"}, "was trained at gfn2-xtb"),
        ({"replay": "demo"}, "demo is at wb97x-d/def2-svp, and the model at gfn2-xtb"),
        ({"replay": "few.smi"}, "no forces to replay"),
        ({"oracle": "none"}, "needs an oracle"),
        ({"labels": -1}, "`labels` must be a whole number"),
        ({"seed": 0.5}, "`seed` must be a whole number"),
        ({"anchor_weight": float("nan")}, "`anchor_weight` must be from 0"),
    ],
)
def test_bad_input_is_refused_and_no_file_changes(changes, message, small):
    (small / "link.pt").symlink_to("small.pt")
    (small / "taken_labels.db").write_text("mine")
    before = {path: path.read_bytes() for path in small.iterdir()}
    arguments = {"calc": "small.toml", "data": "few.smi", "output": "tuned.pt", "labels": 2}
    with pytest.raises(api.InputError, match=message):
        api.finetune(**arguments | changes)
    assert {path: path.read_bytes() for path in small.iterdir()} == before
