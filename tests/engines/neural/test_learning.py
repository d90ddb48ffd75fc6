"""Gradients by the weights, and the checkpoints that the changed weights go into."""

import json
import zipfile
from dataclasses import replace

import numpy as np
import pytest
import torch

from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.engines.neural.checkpoint import read_tensors
from optbench.engines.neural.learner import Learner
from optbench.engines.neural.lineage import card_facts, read_record, write_checkpoint
from optbench.errors import InputError
from tests.engines.neural.invented import BY_NAME, load, state_dict, tame
from tests.reference.networks.make_checkpoint import make_state_dict
from tests.support import embed

every_architecture = pytest.mark.parametrize("name", BY_NAME)
MOLECULES = [embed(smiles) for smiles in ("OCC(F)Cl", "O", "SC#N")]


def learner_for(saved, path, dtype=torch.float32):
    torch.save(saved, path)
    return Learner(EngineSpec("test", "neural", file=path), dtype=dtype)


def nudge(learner):
    with torch.no_grad():
        for parameter in learner.parameters:
            parameter += 2**-6


def record_of(**facts):
    spec = replace(EngineSpec("test", "neural", level="wb97x-d/def2-svp"), **facts)
    return {"card": card_facts(spec), "molecules": []}


@pytest.mark.quick
@every_architecture
def test_learning_predicts_what_the_engine_does(name, tmp_path):
    learner = learner_for(state_dict(name), tmp_path / "a.pt", torch.float64)
    energies, forces = (each.detach().numpy() for each in learner.predict(MOLECULES))
    wanted = load(tmp_path / "a.pt", torch.float64).compute(MOLECULES)
    np.testing.assert_allclose(energies, [each.energy for each in wanted], rtol=1e-10)
    atol = 1e-10 * abs(forces).max()
    np.testing.assert_allclose(forces, np.vstack([each.forces for each in wanted]), atol=atol)


@every_architecture
@pytest.mark.parametrize("part", ["forces", "energies"])
def test_the_gradient_of_a_loss_matches_finite_differences_of_the_engine(name, part, tmp_path):
    """Along a random direction in each of six groups of tensors, which together are all."""
    stored = {key: value.double() for key, value in tame(name).items()}
    learner = learner_for(stored, tmp_path / "a.pt", torch.float64)
    predicted = learner.predict(MOLECULES)[part == "forces"]
    random = np.random.default_rng(0)
    target = predicted.detach().numpy() + random.normal(size=predicted.shape)
    (predicted - torch.from_numpy(target)).square().sum().backward()

    def loss(moves, step):
        torch.save(stored | {k: stored[k] + step * m for k, m in moves.items()}, tmp_path / "b.pt")
        answers = load(tmp_path / "b.pt", torch.float64).compute(MOLECULES)
        found = [each.forces if part == "forces" else [each.energy] for each in answers]
        return ((np.concatenate(found) - target) ** 2).sum()

    groups = 6 if part == "forces" else 1
    for first in range(groups):
        names = list(learner.weights)[first::groups]
        moves = {key: torch.from_numpy(random.normal(size=stored[key].shape)) for key in names}
        gradients = {key: learner.weights[key].grad for key in names}
        slope = sum(float((g * moves[key]).sum()) for key, g in gradients.items() if g is not None)
        assert slope != 0
        assert slope == pytest.approx((loss(moves, 1e-6) - loss(moves, -1e-6)) / 2e-6, rel=1e-5)


@every_architecture
def test_changed_weights_run_from_the_file_as_they_did_in_training(name, tmp_path):
    learner = learner_for(state_dict(name), tmp_path / "a.pt")
    (before,) = load(tmp_path / "a.pt").compute(MOLECULES[:1])
    nudge(learner)
    write_checkpoint(tmp_path / "a.pt", tmp_path / "b.pt", learner.storages(), None)
    (after,) = load(tmp_path / "b.pt").compute(MOLECULES[:1])
    forces = learner.predict(MOLECULES[:1])[1].detach().numpy()
    np.testing.assert_allclose(after.forces, forces, atol=1e-4 * abs(forces).max())
    assert abs(after.forces - before.forces).max() > 1e-3 * abs(forces).max()


@pytest.mark.parametrize("layout", ["schnet", "painn", "painn-oc", "escn", "gemnet-oc"])
def test_the_authors_buffers_are_not_trained(layout, tmp_path):
    stored = make_state_dict(layout, 1)
    learned = set(learner_for(stored, tmp_path / "a.pt").weights)
    (tmp_path / "a.pt").unlink()
    assert {key.rpartition(".")[2] for key in learned} <= {"weight", "bias"}
    assert all(key in learned or "_pre." in key for key in stored if key.endswith(".weight"))


def test_all_but_the_weights_stays_as_it_was_and_torch_loads_it(tmp_path):
    weights = {key: value.half() for key, value in state_dict("SchNet").items()}
    saved = {"epoch": 7, "state_dict": weights, "optimizer_states": [{"m": torch.ones(3)}]}
    learner = learner_for(saved, tmp_path / "a.ckpt")
    nudge(learner)
    write_checkpoint(tmp_path / "a.ckpt", tmp_path / "b.ckpt", learner.storages(), record_of())
    for mmap in (False, True):
        found = torch.load(tmp_path / "b.ckpt", mmap=mmap)
        assert found["epoch"] == 7 and found["optimizer_states"][0]["m"].tolist() == [1, 1, 1]
        assert list(found["state_dict"]) == list(weights)
        for key, tensor in found["state_dict"].items():
            assert tensor.dtype == torch.float16 and tensor.data_ptr() % 64 == 0
            assert torch.equal(tensor, weights[key] + 2**-6 * (key in learner.weights))
    with torch.no_grad():
        learner.parameters[0] += 1e6  # more than float16 holds
    assert learner.storages() is None


@pytest.mark.parametrize("source", ["lightning-small.ckpt", "golf/schnet-2k/NNP_checkpoint_actor"])
def test_real_files_keep_their_pickle(source, shared_file, tmp_path):
    path = shared_file(f"checkpoints/{source}")
    learner = Learner(EngineSpec("test", "neural", file=path))
    nudge(learner)
    write_checkpoint(path, tmp_path / "b", learner.storages(), None)
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "b") as new:
        assert old.namelist() == new.namelist()
        changed = [name for name in old.namelist() if old.read(name) != new.read(name)]
    assert len(changed) == len(learner.parameters) and all("/data/" in name for name in changed)


def test_shared_weights_and_separate_copies_of_a_layer_stay_equal(tmp_path):
    tied = state_dict("SchNet")
    first, second = (f"net.representation.interactions.{n}.in2f.weight" for n in (0, 1))
    tied[second] = tied[first]
    learner = learner_for(tied, tmp_path / "tied.pt")
    assert learner.weights[first] is learner.weights[second]
    assert len(learner.parameters) == len(learner.weights) - 1

    stored = state_dict("GemNet-OC")
    layers = [key for key in stored if key.startswith("net.out_blocks.0.layers.")]
    copies = {key.replace("layers", "seq_energy_pre"): key for key in layers}
    learner = learner_for(
        stored | {c: stored[k].clone() for c, k in copies.items()}, tmp_path / "a"
    )
    nudge(learner)
    write_checkpoint(tmp_path / "a", tmp_path / "b", learner.storages(), None)
    found = read_tensors(tmp_path / "b")
    assert copies and all(torch.equal(found[c], stored[k] + 2**-6) for c, k in copies.items())


def test_the_record_stands_in_for_a_card_and_yields_to_one(tmp_path):
    torch.save(state_dict("PaiNN-OC"), tmp_path / "a.pt")
    record = record_of(settings={"cutoff": 4.0, "energy_unit": "eV"}, elements=("H", "P"))
    write_checkpoint(tmp_path / "a.pt", tmp_path / "b.pt", {}, record)
    spec = registry.resolve(str(tmp_path / "b.pt"))
    assert (spec.settings, spec.elements) == ({"cutoff": 4.0, "energy_unit": "eV"}, ("H", "P"))
    (tmp_path / "b.toml").write_text('checkpoint = "b.pt"\n[settings]\ncutoff = 6.0\n')
    spec = registry.resolve(str(tmp_path / "b.toml"))
    assert (spec.settings, spec.elements) == ({"cutoff": 6.0, "energy_unit": "eV"}, ("H", "P"))
    assert read_record(tmp_path / "a.pt") == {}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version": 2}', "Upgrade optbench"),
        ('{"version": 1', "is damaged"),
        ("[1]", "is damaged"),
        (json.dumps({"version": 1} | record_of(settings=3)), "is damaged"),
    ],
)
def test_a_record_that_cannot_be_read_is_not_passed_over(text, message, tmp_path):
    torch.save(state_dict("SchNet"), tmp_path / "a.pt")
    with zipfile.ZipFile(tmp_path / "a.pt", "a") as archive:
        archive.writestr("a/optbench.json", text)
    with pytest.raises(InputError, match=message):
        registry.resolve(str(tmp_path / "a.pt"))
