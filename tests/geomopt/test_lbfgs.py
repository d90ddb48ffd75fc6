"""The compiled `LBFGS` and `TorchLBFGS` against ASE's and PyTorch's own code, step by step."""

import numpy as np
import pytest
import torch

import optbench
from optbench.conformer import Geometry
from optbench.engines.base import Result
from optbench.engines.plugins import Plugin
from optbench.geomopt import optimizers
from optbench.geomopt.batch import relax
from optbench.records import Protocol
from optbench.tasks.relaxation.constraint import HeldGeometry, HoldingEngine
from optbench.tasks.relaxation.relaxing import Relaxing
from optbench.units import HARTREE
from tests.geomopt.test_batch import STARTS, BatchedMmff, RoundedMmff

HELD = [HeldGeometry.of(start, ((0, 1, 2, 3),)) for start in (STARTS[2], STARTS[4])]


def paths(engine, starts, name, batch_atoms=None, **protocol):
    protocol = Protocol(name, **protocol)
    assert optimizers.is_compiled(protocol) == (":" not in name)
    done = filter(None, relax(engine, starts, protocol, batch_atoms=batch_atoms, keep_paths=True))
    return sorted(done, key=lambda each: each.index)


def assert_as_ase(engine, starts, options=(), **protocol):
    ours = paths(engine, starts, "LBFGS", options=dict(options), **protocol)
    in_full = optimizers.settings(Protocol(options=dict(options)))
    theirs = paths(engine, starts, "ase.optimize:LBFGS", options=in_full, **protocol)
    for one, other in zip(ours, theirs, strict=True):
        assert np.array_equal(one.path[0], other.path[0])
        assert np.array_equal(one.path[1], other.path[1])
        for field in ("steps", "converged", "failure", "not_converged", "lowest_fmax"):
            assert getattr(one.relaxation, field) == getattr(other.relaxation, field)
    return ours


@pytest.mark.quick
@pytest.mark.parametrize(
    "options",
    [{}, {"memory": 1}, {"memory": 7}, {"maxstep": 0.01}, {"alpha": 3}, {"damping": 0.6}],
    ids=str,
)
def test_lbfgs_takes_each_of_ases_steps(options):
    assert_as_ase(BatchedMmff(), STARTS[:4], options, steps=30)


def test_lbfgs_follows_ase_past_a_full_history():
    (found,) = assert_as_ase(BatchedMmff(), STARTS[1:2], {"maxstep": 0.001}, steps=140)
    assert found.relaxation.steps > 101


def test_lbfgs_follows_ase_with_held_dihedrals():
    found = assert_as_ase(HoldingEngine(BatchedMmff()), HELD, steps=80, fmax=1e-3)
    assert all(each.relaxation.converged for each in found)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_lbfgs_stalls_where_ase_divides_by_zero():
    (found,) = assert_as_ase(RoundedMmff(), STARTS[:1], {"damping": 1e-12})
    assert (found.relaxation.steps, found.relaxation.not_converged) == (1, "stalled")


@pytest.mark.parametrize("steps", [0, 1])
def test_lbfgs_follows_ase_at_the_shortest_limits(steps):
    assert_as_ase(BatchedMmff(), STARTS[:2], steps=steps)


@pytest.mark.parametrize("name", ["LBFGS", "TorchLBFGS"])
def test_a_path_does_not_depend_on_what_shares_the_batch(name):
    ion = Geometry(np.array([17]), np.zeros((1, 3)), -1, mapped_smiles="[Cl-:1]")
    starts = [*STARTS, ion, *STARTS[:2]]
    alone = [paths(BatchedMmff(), [start], name, fmax=1e-2)[0] for start in starts]
    for batch_atoms in (1, 24, 1000):
        together = paths(BatchedMmff(), starts, name, batch_atoms, fmax=1e-2)
        for one, other in zip(alone, together, strict=True):
            assert np.array_equal(one.path[0], other.path[0])


@pytest.mark.parametrize(
    ("options", "engine", "starts"),
    [
        ({}, BatchedMmff(), STARTS),
        ({"history_size": 3, "lr": 0.5}, BatchedMmff(), STARTS[:2]),
        ({}, HoldingEngine(BatchedMmff()), HELD),
    ],
    ids=["default", "options", "held"],
)
def test_torch_lbfgs_takes_each_of_pytorchs_steps(options, engine, starts):
    """PyTorch is given each frame of our path, so that rounding does not build up."""
    found = paths(engine, starts, "TorchLBFGS", options=options, steps=40, fmax=0.0)
    for start, done in zip(starts, found, strict=True):
        frames = done.path[0]
        assert np.array_equal(frames, frames.astype(np.float32)) and len(frames) > 15
        positions = torch.zeros(len(start), 3)
        lbfgs = torch.optim.LBFGS([positions], max_iter=1, **options)
        stopped = [frames[-1]] if len(frames) < 41 else []
        for frame, following in zip(frames, [*frames[1:], *stopped], strict=False):
            (answer,) = engine.compute([start.moved_to(frame)])
            positions.copy_(torch.from_numpy(frame))
            positions.grad = torch.tensor(-answer.forces / HARTREE, dtype=torch.float32)
            lbfgs.step(lambda: 0.0)
            assert positions.numpy() == pytest.approx(following, abs=2e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"use_line_search": True},
        {"memory": 0},
        {"memory": True},
        {"compiled": False},
        {"memory": 10**9},
        {"maxstep": None},
    ],
)
def test_other_options_of_lbfgs_go_to_ases_own_code(options):
    protocol = Protocol(options=options, steps=5)
    assert not optimizers.is_compiled(protocol)
    (done,) = filter(None, relax(BatchedMmff(), STARTS[:1], protocol))
    assert done.relaxation.steps == 5


@pytest.mark.parametrize("size", [0, -1, 2.5, 50.0])
def test_a_history_that_pytorch_cannot_keep_is_refused(size):
    with pytest.raises(optbench.InputError, match="history_size"):
        optimizers.try_out(Protocol("TorchLBFGS", options={"history_size": size}))


def test_a_baseline_of_pytorchs_own_steps_is_checked_with_them(small_set, tmp_path):
    """Such a baseline, as releases before the compiled steps wrote it, names no option."""
    keywords = {"optimizer": "TorchLBFGS", "steps": 25, "workers": 1}
    ends = {}
    for compiled in (True, False):
        options = {} if compiled else {"compiled": False}
        out, file = tmp_path / str(compiled), tmp_path / f"{compiled}.json"
        (run,) = optbench.run("mmff", small_set, out=out, optimizer_options=options, **keywords)
        optbench.baseline(out, output=file)
        file.write_text(file.read_text().replace('"compiled": false', ""))
        again = optbench.check(file, workers=1).after.run
        assert again.protocol.options == {}
        ends[compiled], repeated = (
            np.concatenate([o.relaxation.positions for o in each.outcomes]) for each in (run, again)
        )
        assert np.array_equal(repeated, ends[compiled])
    assert 0 < np.abs(ends[True] - ends[False]).max() < 1e-3


@pytest.mark.parametrize("is_mixed", [True, False])
def test_shards_that_mix_pytorchs_steps_with_compiled_ones_say_so(
    is_mixed, small_set, tmp_path, monkeypatch
):
    keywords = {"optimizer": "TorchLBFGS", "steps": 2, "workers": 1, "oracle": "none"}
    optbench.run("mmff", small_set, out=tmp_path, shard="1/2", **keywords)
    if is_mixed:  # releases before the compiled steps recorded nothing
        monkeypatch.setattr(Relaxing, "_keep_arithmetic", lambda self: None)
    optbench.run("mmff", small_set, out=tmp_path, shard="2/2", **keywords)
    said = " ".join(str(optbench.report(tmp_path, verbose=True)).split())
    assert ("several releases of TorchLBFGS (PyTorch's, compiled)" in said) == is_mixed


def test_an_engine_may_use_its_array_of_forces_again_when_a_batch_is_halved():
    class Reusing(BatchedMmff):
        buffer = np.zeros((100, 3))

        def compute(self, geometries, *, forces=True):
            if len(geometries) > 1:
                raise ValueError("too many")
            (answer,) = super().compute(geometries)
            self.buffer[: len(answer.forces)] = answer.forces
            return [Result(answer.energy, self.buffer[: len(answer.forces)])]

    found, right = (paths(e, STARTS, "LBFGS", steps=5) for e in (Plugin(Reusing), BatchedMmff()))
    for one, other in zip(found, right, strict=True):
        assert np.array_equal(one.path[0], other.path[0])
