import numpy as np
import pytest

from optbench.chem.internal import InternalCoordinates
from optbench.engines import registry
from optbench.geomopt.convergence import MAX_FORCE
from optbench.geomopt.kriging import Kriging, Observation
from optbench.geomopt.prior import difference_prior
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.support import embed

pytestmark = pytest.mark.quick

START = embed("OCC=O")
MMFF = registry.create(registry.resolve("mmff"))


def sample(seed, spread=0.01, rough=False):
    """Return a tenth of MMFF, which is about the size of DFT less xTB."""
    shift = np.random.default_rng(seed).normal(scale=spread, size=START.positions.shape)
    (answer,) = MMFF.compute([START.moved_to(START.positions + shift)])
    scale, offset = (0.102, 50.0) if rough else (0.1, 0.0)
    return Observation(
        START.positions + shift, scale * answer.energy + offset, -scale * answer.forces, rough
    )


def fitted(samples):
    kriging = Kriging(difference_prior(START.numbers, START.positions, InternalCoordinates(START)))
    for each in samples:
        kriging.add(each)
    kriging.fit()
    return kriging


@pytest.mark.parametrize("count", [6, 20])
def test_it_matches_the_latest_sample_and_predicts_another(count):
    samples = [sample(seed) for seed in range(count)]
    kriging, latest, other = fitted(samples), samples[-1], sample(99)
    rise, gradient = kriging(latest.positions)
    assert rise == pytest.approx(0, abs=1e-9)
    assert gradient == pytest.approx(latest.gradient, abs=1e-3)
    rise, gradient = kriging(other.positions)
    assert rise == pytest.approx(other.energy - latest.energy, abs=0.01 * KCAL_PER_MOL)
    assert abs(gradient - other.gradient).max() < 0.1 * abs(latest.gradient - other.gradient).max()


@pytest.mark.parametrize("confidence", [0.0, 1.0])
def test_the_gradient_is_the_slope_of_the_rise(confidence):
    kriging = fitted([sample(seed, rough=seed == 1) for seed in range(3)])
    positions = sample(99, spread=0.05).positions
    shift = 1e-5 * np.random.default_rng(0).normal(size=positions.shape)
    change = (
        kriging(positions + shift, confidence)[0] - kriging(positions - shift, confidence)[0]
    ) / 2
    assert (kriging(positions, confidence)[1] * shift).sum() == pytest.approx(change, rel=1e-3)


def test_caution_costs_more_further_from_the_samples():
    kriging = fitted([sample(seed) for seed in range(3)])
    near, far = (sample(99, spread).positions for spread in (0.01, 0.1))
    costs = [kriging(positions, 1.0)[0] - kriging(positions)[0] for positions in (near, far)]
    assert 0 < 10 * costs[0] < costs[1]


def test_one_exact_sample_undoes_the_error_of_rough_ones():
    kriging = fitted([*(sample(seed, 0.001, rough=True) for seed in range(8)), sample(8, 0.001)])
    exact, rough = sample(0, 0.001), sample(0, 0.001, rough=True)
    error = abs(kriging(exact.positions)[1] - exact.gradient).max()
    assert error < 0.5 * abs(rough.gradient - exact.gradient).max()


def test_caution_does_not_hide_a_gentle_slope_beside_sulfur():
    start = embed("SCC=O")
    kriging = Kriging(difference_prior(start.numbers, start.positions, InternalCoordinates(start)))
    kriging.add(Observation(start.positions, 0.0, np.zeros_like(start.positions)))
    kriging.fit()
    shift = np.zeros_like(start.positions)
    shift[0] = 0.001
    slope = kriging(start.positions + shift, 1.0)[0] / np.linalg.norm(shift)
    assert 0 < slope < 0.1 * MAX_FORCE * HARTREE / BOHR
