"""Each reason for not converging is planted in MMFF's forces, and the advised flag is tried."""

import json

import numpy as np
import pytest

import optbench
from optbench.engines.base import Result
from optbench.records import Protocol
from tests import support
from tests.geomopt.test_batch import STARTS, BatchedMmff, relaxed


class Altered(BatchedMmff):
    def __init__(self, change):
        super().__init__()
        self.change = change

    def compute(self, geometries, *, forces=True):
        pairs = zip(geometries, super().compute(geometries), strict=True)
        return [Result(a.energy, self.change(g.positions, a.forces)) for g, a in pairs]


def reasons(engine, *protocol, **settings):
    found = relaxed(engine, Protocol(*protocol, **settings), STARTS[:3])
    return {each.not_converged for each in found}


@pytest.mark.parametrize(
    ("optimizer", "steps"), [("LBFGS", 0), ("LBFGS", 3), ("LBFGS", 20), ("FIRE", 100)]
)
def test_too_few_steps_leave_it_descending(optimizer, steps):
    assert reasons(BatchedMmff(), optimizer, steps) == {"descending"}


def test_a_converged_relaxation_has_no_reason():
    assert reasons(BatchedMmff(), fmax=0.05) == {None}


@pytest.mark.parametrize("optimizer", ["LBFGS", "FIRE"])
def test_noise_stalls_it(optimizer):
    random = np.random.default_rng(0)
    noisy = Altered(lambda _, forces: forces + 1e-3 * random.normal(size=forces.shape))
    (found,) = relaxed(noisy, Protocol(optimizer, 300), STARTS[:1])
    assert found.not_converged == "stalled"


def test_a_net_force_is_no_descent():
    pushed = Altered(lambda _, forces: forces + np.array([1e-3, 0, 0]))
    (found,) = relaxed(pushed, Protocol("FIRE"), STARTS[:1])
    assert found.not_converged == "stalled" and found.lowest_fmax == pytest.approx(1e-3, rel=0.05)


def test_steps_that_overshoot_oscillate():
    options = {"dt": 0.3, "maxstep": 0.05}
    assert reasons(BatchedMmff(), "ase.optimize:MDMin", 100, options=options) == {"oscillating"}


def test_forces_that_push_outwards_make_it_fly_apart():
    repelled = Altered(lambda positions, _: positions - positions.mean(axis=0))
    assert reasons(repelled, "FIRE", 60) == {"flown apart"}


def test_the_report_counts_the_reasons_and_its_flag_works(small_set, tmp_path):
    flags = "run", "--calc", "xtb", "--data", small_set, "--limit", 1, "--oracle", "none"
    flags += "--workers", 1, "--optimizer", "Berny", "--steps", 60, "--fmax", 1e-15
    flags += "--verbose", "--out"
    table = support.optbench(*flags, tmp_path / "first").stdout.split("did not converge")[1]
    advice = table.split("stalled at the noise")[1].split()[:2]
    (run,) = json.loads(optbench.report(tmp_path / "first", format="json"))["runs"]
    assert (run["n_stalled"], run["n_descending"], advice[0]) == (1, 0, "--fmax")
    assert run["conformers"][0]["not_converged"] == "stalled"
    assert "did not converge" not in support.optbench(*flags, tmp_path / "second", *advice).stdout
