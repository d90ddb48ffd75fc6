"""Every architecture on the device, in this process."""

import json
import warnings

import numpy as np
import pytest
import torch

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Hardware
from optbench.engines.neural.engine import NeuralEngine
from optbench.errors import MachineError
from tests.engines.neural.invented import BY_NAME, tame
from tests.engines.neural.on_device import WAITS, assert_close, forces_of, gradient_of, training
from tests.engines.neural.test_engine import starve
from tests.engines.neural.test_reference import SYNTHETIC, check
from tests.reference import NETWORKS
from tests.reference.networks.make_checkpoint import write_checkpoint

EXPECTED = json.loads((NETWORKS / "expected.json").read_text())
MOLECULES = [
    Geometry(np.array(each["numbers"]), np.array(each["positions"]))
    for each in EXPECTED["molecules"].values()
]
SLOW_ON_A_CPU = {"gemnet-oc", "escn", "equiformer-v2"}


def small(name, folder):
    torch.save(tame(name), folder / "a.pt")
    return EngineSpec("test", "neural", file=folder / "a.pt")


@pytest.fixture
def tf32():
    """Turn TF32 on, as a user's script or container may have."""
    torch.set_float32_matmul_precision("high")
    yield
    torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("layout", SYNTHETIC)
def test_a_full_size_network_gives_the_authors_values_and_repeats_them_despite_tf32(
    layout, device, tmp_path, request
):
    if device == "cpu" and layout in SLOW_ON_A_CPU:
        pytest.skip("too large for a rehearsal; tests/engines/neural has it on the CPU")
    path, case = tmp_path / "a.ckpt", EXPECTED["synthetic"][layout]
    write_checkpoint(layout, path, EXPECTED["seed"])
    engine = check(path, case, EXPECTED["molecules"], Hardware(device))
    path.unlink()
    molecules = MOLECULES[:1] if device == "cpu" else MOLECULES * 4
    first = engine.compute(molecules)
    request.getfixturevalue("tf32")
    for _ in range(2):
        again = engine.compute(molecules)
        assert np.array_equal(forces_of(again), forces_of(first))
        assert [each.energy for each in again] == [each.energy for each in first]


@pytest.mark.parametrize("name", BY_NAME)
def test_the_host_waits_no_more_often_than_on_fake_tensors(name, device, tmp_path):
    if device == "cpu":
        pytest.skip("only CUDA counts its synchronisations")
    engine = NeuralEngine(small(name, tmp_path), Hardware(device))
    engine.compute(MOLECULES)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        torch.cuda.set_sync_debug_mode("warn")
        try:
            engine.compute(MOLECULES)
        finally:
            torch.cuda.set_sync_debug_mode("default")
    waits = [f"{w.filename}:{w.lineno}" for w in caught if "called a synchronizing" in str(w)]
    assert 0 < len(waits) <= WAITS[name], waits


def test_a_batch_that_runs_out_of_memory_is_split_and_the_engine_lives_on(golf, device):
    engine = NeuralEngine(EngineSpec("test", "neural", file=golf), Hardware(device))
    molecules = MOLECULES * (1 if device == "cpu" else 40)
    engine.batch_atoms = atoms = sum(map(len, molecules))
    wanted = engine.compute(molecules)

    def allow(share):
        """Leave room for this share of the whole batch."""
        if device == "cpu":
            vars(engine.network).pop("predict", None)
            starve(engine, share * atoms)
            return
        torch.cuda.empty_cache()
        room = torch.cuda.memory_reserved() + share * needed
        torch.cuda.set_per_process_memory_fraction(min(1.0, room / torch.cuda.mem_get_info()[1]))

    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        engine.compute(molecules)
        needed = torch.cuda.max_memory_allocated() - torch.cuda.memory_allocated()
    try:
        allow(0.4)
        assert_close(forces_of(engine.compute(molecules)), forces_of(wanted), 1e-3)
        assert engine.batch_atoms < atoms
        allow(0)
        row = np.arange(2000)[:, None]  # too large for what is left in the allocator's blocks
        large = Geometry(np.full(2000, 6), 1.5 * np.hstack([row % 13, row // 13 % 13, row // 169]))
        with pytest.raises(MachineError, match="out of memory"):
            engine.compute([large])
    finally:
        allow(1000)
    assert_close(forces_of(engine.compute(molecules)), forces_of(wanted), 1e-3)


@pytest.mark.parametrize("name", BY_NAME)
def test_updates_have_the_cpus_gradient_and_repeat_to_the_bit(name, device, tmp_path):
    def gradients(place, count):
        learner, updates = training(small(name, tmp_path), place, count)
        return [gradient_of(learner) for finite in updates if finite]

    first, again = gradients(device, 3), gradients(device, 3)
    assert len(first) == 3 and np.array_equal(first, again)
    assert_close(first[0], gradients("cpu", 1)[0], 1e-3)
