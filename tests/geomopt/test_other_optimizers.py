"""geomeTRIC, Berny and TorchLBFGS take the steps of the libraries themselves."""

import json
from importlib import resources

import berny
import geometric.engine
import geometric.internal
import geometric.molecule
import geometric.optimize
import geometric.params
import numpy as np
import pytest
import torch
from ase.data import chemical_symbols

import optbench
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.geomopt import optimizers
from optbench.records import Protocol
from optbench.units import BOHR, HARTREE
from tests import support
from tests.geomopt.test_batch import STARTS, BatchedMmff, relaxed

ADAPTED = ["geomeTRIC", "Berny", "TorchLBFGS"]


def in_hartree(start, positions):
    """Return MMFF's energy, and its gradient in Hartree/Å."""
    (answer,) = BatchedMmff().compute([start.moved_to(np.array(positions, dtype=float))])
    return answer.energy / HARTREE, -answer.forces / HARTREE


def test_torch_lbfgs_steps_as_pytorch_does_in_rounds_of_five():
    """This is the protocol that `test_lbfgs.py` holds the compiled optimizer to."""
    in_pytorch = Protocol(optimizers.OPTIMIZERS["TorchLBFGS"][0], steps=25, fmax=0.0)
    found = relaxed(BatchedMmff(), in_pytorch, STARTS[:2])
    for start, relaxation in zip(STARTS, found, strict=False):
        positions = torch.tensor(start.positions, dtype=torch.float32)
        lbfgs = torch.optim.LBFGS([positions], lr=1, max_iter=5)

        def closure(start=start, positions=positions):
            energy, gradient = in_hartree(start, positions.numpy())
            positions.grad = torch.tensor(gradient, dtype=torch.float32)
            return energy

        for _ in range(5):
            lbfgs.step(closure)
        assert lbfgs.state[positions]["n_iter"] == relaxation.steps == 25
        assert relaxation.force_calls == 26
        assert np.array_equal(relaxation.positions, positions.numpy())


def test_torch_lbfgs_stops_once_pytorch_no_longer_moves():
    (found,) = relaxed(BatchedMmff(), Protocol("TorchLBFGS", fmax=0.0), STARTS[:1])
    assert found.steps < 200 and found.not_converged == "stalled" and found.lowest_fmax < 2e-3


def test_berny_steps_as_pyberny_does():
    start = STARTS[0]
    symbols = [chemical_symbols[number] for number in start.numbers]
    optimizer, path = berny.Berny(berny.Geometry(symbols, start.positions), maxsteps=5), []
    for geometry in optimizer:
        path.append(geometry.coords.copy())
        energy, gradient = in_hartree(start, path[-1])
        optimizer.send((energy, gradient * BOHR))
    found, _ = relaxed(BatchedMmff(), Protocol("Berny", steps=4, fmax=0.0), STARTS[:2])
    assert found.force_calls == len(path) == 5
    assert found.positions == pytest.approx(path[-1], abs=1e-7)


def test_geometric_steps_as_the_library_does():
    start, path = STARTS[0], []

    class Mmff(geometric.engine.Engine):
        def calc(self, bohr, *_, **__):
            path.append(bohr.reshape(-1, 3) * BOHR)
            energy, gradient = in_hartree(start, path[-1])
            return {"energy": energy, "gradient": gradient.ravel() * BOHR}

    system = geometric.molecule.Molecule()
    system.elem, system.xyzs = [chemical_symbols[z] for z in start.numbers], [start.positions]
    system.build_topology()
    tric = geometric.internal.DelocalizedInternalCoordinates(system, build=True)
    settings = geometric.params.OptParams()
    geometric.optimize.Optimize(
        start.positions.ravel() / BOHR, system, tric, Mmff(system), "", settings
    )
    protocol = Protocol("geomeTRIC", steps=len(path) - 1, fmax=0.0)
    (found,) = relaxed(BatchedMmff(), protocol, [start])
    assert found.force_calls == len(path) > 4
    assert found.positions == pytest.approx(path[-1], abs=1e-6)


@pytest.mark.parametrize("name", ADAPTED)
def test_each_is_batched_and_stops_by_fmax(name):
    engine, starts, protocol = BatchedMmff(), STARTS[2:4], Protocol(name, fmax=0.05)
    together = relaxed(engine, protocol, starts)
    assert engine.batches[0] == [8, 10]
    (alone,) = relaxed(BatchedMmff(), protocol, starts[1:])
    assert np.array_equal(together[1].positions, alone.positions)
    for start, found in zip(starts, together, strict=True):
        forces = in_hartree(start, found.positions)[1] * HARTREE
        assert found.converged and np.linalg.norm(forces, axis=1).max() < 0.05
        assert found.force_calls == found.steps + 1


@pytest.mark.parametrize("name", ADAPTED)
def test_an_atom_a_linear_molecule_and_two_fragments(name):
    line = np.outer([-1.2, 0, 1.25], [0, 0, 1])
    pair = np.array([[0, 0, 0], [0.95, 0, 0], [2.8, 0.1, 0], [3.2, 0.9, 0.1]])
    starts = [
        Geometry(np.array([10]), np.zeros((1, 3))),
        Geometry(np.array([7, 7]), line[:2]),
        Geometry(np.array([8, 6, 8]), line),
        Geometry(np.array([9, 1, 9, 1]), pair),
    ]
    found = relaxed(registry.create(registry.resolve("xtb")), Protocol(name, fmax=0.01), starts)
    if name == "Berny":  # pyberny has no coordinates for a straight hydrogen bond between these
        assert "near-linear chain" in found.pop().failure
    assert {(each.failure, each.converged) for each in found} == {(None, True)}


@pytest.mark.parametrize("name", ADAPTED)
def test_an_unknown_option_is_refused(name):
    with pytest.raises(optbench.InputError, match="maxstep"):
        optimizers.try_out(Protocol(name, options={"maxstep": 0.1}))


def test_each_optimizer_runs_with_each_calculator(small_set, tmp_path):
    flags = "run", "--calc", "mmff", "--calc", "xtb", "--data", small_set, "--fmax", 0.01
    flags += "--optimizer", "LBFGS", "--optimizer", "berny", "--optimizer", "Berny"
    flags += "--workers", 1, "--out", tmp_path
    refused = support.optbench(*flags, "--optimizer-option", "memory=5", expect=2)
    assert "Berny does not work" in refused.stderr and "Relaxing" not in refused.stderr

    assert "force calls" in support.optbench(*flags).stdout.split("Cost of a relaxation")[1][:300]
    report = json.loads(optbench.report(tmp_path, format="json"))
    calls = {run["label"]: run["force_calls_mean"] for run in report["runs"]}
    assert calls.keys() == {"mmff", "mmff, Berny", "xtb", "xtb, Berny"}
    assert calls["xtb, Berny"] < calls["xtb"]
    page = optbench.report(tmp_path, format="html")
    assert "LBFGS unless another is named" in page
    assert page.split("<figcaption>")[1].startswith("Quality against force calls")
    assert "Relaxing" not in support.optbench(*flags).stderr


def test_berny_is_near_its_published_counts_on_bakers_set(tmp_path):
    file = resources.files("berny") / "benchmarks/baker_shajan_2023/reference.json"
    published = json.loads(file.read_text())
    (run,) = optbench.run(
        "xtb", "baker", optimizer="Berny", fmax=0.023, oracle="none", limit=3, out=tmp_path
    )
    assert len(optbench.datasets.load.load_set("baker").conformers) == len(published) == 30
    for outcome in run.outcomes:
        expected = published[outcome.conformer.id]["xtb_gfn2_steps"]
        assert outcome.relaxation.force_calls == pytest.approx(expected, abs=2)
