import ase.optimize
import numpy as np
import pytest
from ase import Atoms, units

import optbench
from optbench.engines import registry
from optbench.engines.base import Engine, Failure
from optbench.geomopt import optimizers
from optbench.geomopt.batch import relax
from optbench.records import Protocol
from tests.support import embed

SMILES = ["CCO", "CC(=O)NC", "FCCCl", "CS(C)=O", "OCCO"]
STARTS = [embed(smiles) for smiles in SMILES]
PUBLISHED = {"maxstep": 0.2, "alpha": units.Hartree}


class BatchedMmff(Engine):
    batch_atoms = 24

    def __init__(self, fail_at=None):
        self.engine = registry.create(registry.resolve("mmff"))
        self.batches = []
        self.fail_at = fail_at

    def compute(self, geometries, *, forces=True):
        self.batches.append([len(geometry) for geometry in geometries])
        answers = self.engine.compute(geometries)
        if len(self.batches) == self.fail_at:
            answers[0] = Failure("gave up")
        return answers


def relaxed(engine, protocol, starts=STARTS):
    done = sorted(filter(None, relax(engine, starts, protocol)), key=lambda done: done.index)
    return [one.relaxation for one in done]


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LBFGS", PUBLISHED | {"memory": 100}),
        ("LBFGSLineSearch", PUBLISHED),
        ("BFGS", PUBLISHED),
        ("FIRE", {}),
    ],
)
def test_each_conformer_of_a_batch_follows_plain_ase_exactly(name, settings):
    found = relaxed(BatchedMmff(), Protocol(name, steps=60, fmax=1e-3))
    for smiles, start, relaxation in zip(SMILES, STARTS, found, strict=True):
        atoms = Atoms(start.numbers, start.positions)
        atoms.calc = optbench.calculator("mmff", smiles=smiles)
        alone = getattr(ase.optimize, name)(atoms, logfile=None, **settings)
        assert relaxation.converged == alone.run(fmax=1e-3, steps=60)
        assert relaxation.steps == alone.nsteps
        assert np.array_equal(relaxation.positions, atoms.positions)
        assert relaxation.force_calls >= alone.nsteps + 1


def test_the_default_protocol_is_the_published_one():
    assert (Protocol().steps, Protocol().fmax) == (500, pytest.approx(1e-5 * units.Hartree))
    assert optimizers.settings(Protocol()) == PUBLISHED | {"memory": 100}


def test_the_batch_is_refilled_as_conformers_finish():
    engine = BatchedMmff()
    found = relaxed(engine, Protocol())
    assert max(map(sum, engine.batches)) <= 24
    assert engine.batches[0] == [9, 12] and [12, 8] in engine.batches
    assert sum(map(len, engine.batches)) == sum(r.force_calls for r in found)


def test_a_failure_spares_the_rest_of_the_batch():
    calm, found = (relaxed(BatchedMmff(fail_at), Protocol(steps=9)) for fail_at in (None, 4))
    assert (found[0].failure, found[0].positions, found[0].steps) == ("gave up", None, 2)
    for one, other in zip(calm[1:], found[1:], strict=True):
        assert np.array_equal(one.positions, other.positions) and not other.converged


def test_a_line_search_that_gives_up_keeps_its_last_step():
    (found,) = relaxed(BatchedMmff(), Protocol("LBFGSLineSearch", fmax=0.0), STARTS[:1])
    (plain,) = relaxed(BatchedMmff(), Protocol(), STARTS[:1])
    assert found.failure is None and not found.converged
    assert np.abs(found.positions - plain.positions).max() < 0.05


class RoundedMmff(BatchedMmff):
    """Sees positions in float32, as a network does."""

    def compute(self, geometries, *, forces=True):
        return super().compute(
            [g.moved_to(g.positions.astype("f4").astype(float)) for g in geometries]
        )


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["LBFGS", "LBFGSLineSearch", "BFGS"])
def test_a_step_too_short_to_change_the_forces_is_a_stall_and_no_failure(name):
    found = relaxed(RoundedMmff(), Protocol(name, fmax=0.0, steps=300))
    for ours, plain in zip(found, relaxed(BatchedMmff(), Protocol(name)), strict=True):
        assert (ours.failure, ours.not_converged) == (None, "stalled")
        assert ours.energy == pytest.approx(plain.energy, abs=1e-5)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_non_finite_positions_after_a_real_step_are_a_failure():
    class ConstantForces(BatchedMmff):
        def compute(self, geometries, *, forces=True):
            return super().compute(STARTS[:1])

    (found,) = relaxed(ConstantForces(), Protocol(), STARTS[:1])
    assert found.failure == "the optimizer asked for non-finite positions"


def test_sella_needs_fewer_force_calls_than_lbfgs():
    sella, lbfgs = (
        relaxed(BatchedMmff(), Protocol(name, fmax=1e-2), STARTS[:2]) for name in ("Sella", "LBFGS")
    )
    assert all(r.converged for r in sella + lbfgs)
    assert sum(r.force_calls for r in sella) < sum(r.force_calls for r in lbfgs)


def test_any_optimizer_class_takes_options():
    protocol = Protocol("ase.optimize:MDMin", steps=1, options={"maxstep": 0.01})
    (found,) = relaxed(BatchedMmff(), protocol, STARTS[:1])
    assert 0 < np.linalg.norm(found.positions - STARTS[0].positions, axis=1).max() <= 0.01


@pytest.mark.parametrize(
    ("protocol", "message"),
    [
        (Protocol("Newton"), "Choose from LBFGS"),
        (Protocol("nowhere:Newton"), "Cannot import nowhere"),
        (Protocol(options={"colour": 1}), "colour"),
        (Protocol(options={"trajectory": "x"}), "--keep-trajectories"),
        (Protocol(fmax=float("nan")), "finite"),
        (Protocol(steps=5, score_at=(6,)), "step limit"),
    ],
)
def test_a_wrong_protocol_is_refused(protocol, message):
    with pytest.raises(optbench.InputError, match=message):
        optimizers.try_out(optimizers.checked(protocol))
