"""The code that only a GPU runs, on fake CUDA tensors, and the precision of products."""

import contextlib

import numpy as np
import pytest
import torch

from optbench.engines.base import EngineSpec, Hardware
from optbench.engines.neural import precision
from optbench.engines.neural.engine import NeuralEngine
from optbench.errors import InputError
from tests.engines.neural.fake_cuda import fake_cuda
from tests.engines.neural.invented import BY_NAME, engine_for, tame
from tests.engines.neural.on_device import (
    MOLECULES,
    WAITS,
    assert_close,
    forces_of,
    gradient_of,
    training,
)
from tests.support import embed


def saved(name, folder):
    torch.save(tame(name), folder / "a.pt")
    return EngineSpec("test", "neural", file=folder / "a.pt")


def test_the_fake_tensors_notice_what_a_gpu_would():
    with fake_cuda() as gpu:
        rows = torch.ones(3, device="cuda")
        float(rows.index_add(0, rows.nonzero()[:, 0], rows).sum())
        with pytest.raises(AssertionError, match="two devices"):
            rows + torch.ones(3)
    assert (gpu.waits.total(), gpu.unordered.total()) == (2, 1)


@pytest.mark.parametrize("name", BY_NAME)
def test_a_call_gives_the_cpus_numbers_with_few_waits_and_ordered_sums(name, tmp_path):
    spec = saved(name, tmp_path)
    wanted = NeuralEngine(spec, Hardware()).compute(MOLECULES)
    with fake_cuda() as gpu:
        engine = NeuralEngine(spec, Hardware("cuda"))
        gpu.waits.clear()
        found = engine.compute(MOLECULES)
    assert (gpu.waits.total(), gpu.unordered) == (WAITS[name], {})
    assert_close(forces_of(found), forces_of(wanted))
    assert_close([each.energy for each in found], [each.energy for each in wanted])


@pytest.mark.parametrize("name", BY_NAME)
def test_an_update_has_the_cpus_gradient_and_waits_only_twice_more(name, tmp_path):
    on_cpu, updates = training(saved(name, tmp_path), "cpu", 1)
    assert next(updates)
    with fake_cuda() as gpu:
        learner, updates = training(saved(name, tmp_path), "cuda", 1)
        build = learner.network

        def counted():  # the last build of the network begins the update
            gpu.waits.clear()
            return build()

        learner.network = counted
        assert next(updates)
        # For the loss's gradient to arrive, and to learn whether the result is finite.
        assert (gpu.waits.total(), gpu.unordered) == (WAITS[name] + 2, {})
        assert_close(gradient_of(learner), gradient_of(on_cpu))


def test_an_update_builds_one_network_and_is_split_when_memory_runs_out(tmp_path):
    spec, passes = saved("SchNet", tmp_path), []
    on_cpu, updates = training(spec, "cpu", 1)
    next(updates)
    with fake_cuda():
        learner, updates = training(spec, "cuda", 1)
        predict = learner.predict

        def hungry(geometries, network):
            passes.append((len(geometries), network))
            if len(geometries) > 2:
                raise torch.cuda.OutOfMemoryError("CUDA out of memory")
            return predict(geometries, network)

        learner.predict = hungry
        assert next(updates)
        assert_close(gradient_of(learner), gradient_of(on_cpu))
    sizes, networks = zip(*passes[1:], strict=True)  # the first is the validation
    assert sizes == (3, 2, 1) and len(set(networks)) == 1


@pytest.mark.parametrize("name", BY_NAME)
def test_overlapping_atoms_spoil_no_other_molecule_of_a_batch(name, tmp_path):
    engine, water = engine_for(name, tmp_path), MOLECULES[1]
    wanted = engine.compute(MOLECULES)
    engine.batch_atoms = 100
    squeezed = [water.moved_to([[0, 0, 0], [1, 0, 0], [1, gap, 0]]) for gap in (0, 0.009, 0.011)]
    *found, merged, near, apart = engine.compute([*MOLECULES, *squeezed])
    assert "2 and 3 overlap" in merged.reason and "2 and 3 overlap" in near.reason
    assert "overlap" not in getattr(apart, "reason", "")
    assert_close(forces_of(found), forces_of(wanted))


def test_an_atom_without_neighbours_has_no_force(tmp_path):
    apart = embed("[H][H]").moved_to([[0, 0, 0], [20, 0, 0]])
    with fake_cuda():
        (answer,) = NeuralEngine(saved("PaiNN", tmp_path), Hardware("cuda")).compute([apart])
    assert not answer.forces.any()


def precisions():
    return precision._overall_setting(), precision._settings()


@pytest.mark.parametrize("how", ["overall", "backend", "autocast"])
def test_the_callers_lower_precision_is_neither_used_nor_changed(how, tmp_path):
    engine, seen = engine_for("PaiNN", tmp_path), []
    wanted, predict = engine.compute(MOLECULES), engine.network.predict

    def watched(batch, forces):
        seen.append(torch.backends.cuda.matmul.allow_tf32)
        return predict(batch, forces)

    engine.network.predict = watched
    with contextlib.ExitStack() as stack:
        stack.enter_context(precision._ieee_products())  # which restores the settings
        if how == "autocast":
            stack.enter_context(torch.autocast("cpu"))
        elif how == "backend" and precision._settings():
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        else:
            torch.set_float32_matmul_precision("medium")
        before = precisions()
        found = engine.compute(MOLECULES)
        assert precisions() == before
    assert seen == [False] * 3 and np.array_equal(forces_of(found), forces_of(wanted))


def test_a_device_that_rounds_its_products_regardless_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(torch.Tensor, "__matmul__", lambda a, b: a.half().float().mm(b))
    with fake_cuda(), pytest.raises(InputError, match="NVIDIA_TF32_OVERRIDE"):
        NeuralEngine(saved("SchNet", tmp_path), Hardware("cuda"))
