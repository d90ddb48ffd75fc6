"""Surrogate-guided steps: each goes to the minimum of a cheap model of the DFT surface.

The model is the *guide*, GFN2-xTB, plus a Gaussian process (`kriging`) that is fitted to the
difference between DFT and the guide at every geometry so far.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from optbench.chem.internal import InternalCoordinates, without_rigid_motion
from optbench.conformer import Floats, Geometry
from optbench.engines import registry
from optbench.engines.base import Engine, EngineSpec, Failure
from optbench.errors import InputError
from optbench.geomopt.grid_noise import has_clear_axes
from optbench.geomopt.kriging import Kriging, Observation
from optbench.geomopt.minimizer import Minimizer
from optbench.geomopt.prior import difference_prior

GUIDE = EngineSpec("xtb", "xtb", {"level": "gfn2-xtb", "accuracy": 0.3})

# Steps minimize the mean plus this many standard deviations (an upper confidence bound). With the
# mean alone, they run to wherever the correction errs on the low side.
_CONFIDENCE = 1.0
_FIRST_TRUST, _LEAST_TRUST, _MOST_TRUST = 0.6, 0.2, 1.5
_SIGNIFICANT_GAIN = 1e-3  # eV: a smaller one says little of how far the surface can be trusted


class GuideError(Exception):
    """The guide (GFN2-xTB) fails on this molecule, or is not installed."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """The next geometry to evaluate, and the energy that the model expects to gain there."""

    positions: Floats
    gain: float  # eV: how far the energy should fall from the latest result, at a cautious guess


def create_guide() -> Engine:
    """Return the guide's engine, or raise `GuideError` if it is not installed."""
    try:
        return registry.create(GUIDE)
    except (InputError, ImportError, OSError) as error:
        raise GuideError(str(error)) from error


class GuidedStepper:
    """Optimizes one start. `tell` it each DFT result, and ask it to `propose` a step."""

    def __init__(self, start: Geometry, guide: Engine) -> None:
        self._start = start
        self._guide = guide
        self._differences: list[Observation] = []  # DFT minus the guide
        self._layout: object = None  # what decides the terms of the correction and the minimizer
        self._correction: Kriging
        self._trust = _FIRST_TRUST
        self._energy = self._expected = 0.0

    def tell(self, positions: Floats, energy: float, forces: Floats, rough: bool = False) -> None:
        """Add a DFT result in eV and Å. A `rough` result may have a small, smooth error."""
        if self._expected > _SIGNIFICANT_GAIN and self._differences[-1].rough == rough:
            if energy > self._energy:
                self._trust = max(_LEAST_TRUST, self._trust / 2)
            elif energy < self._energy - self._expected / 2:
                self._trust = min(_MOST_TRUST, self._trust * 1.5)
        self._energy, self._expected = energy, 0.0
        with guide_errors():
            self._guide_at_latest = guide_energy, guide_gradient = self._guide_at(positions)
            gradient = without_rigid_motion(positions, -forces - guide_gradient)
            self._add(Observation(positions, energy - guide_energy, gradient, rough))

    def propose(self) -> Proposal:
        """Return the corrected surface's minimum, within a trust region about the latest result."""
        with guide_errors():
            self._correction.fit()
            centre = self._differences[-1].positions
            positions, self._expected = self._minimizer.minimum(
                self._corrected, centre, self._trust
            )
        return Proposal(positions, self._expected)

    def _add(self, difference: Observation) -> None:
        self._differences.append(difference)
        numbers, positions = self._start.numbers, difference.positions
        terms = InternalCoordinates(self._start.moved_to(positions))
        layout = terms.bonds.tolist(), terms.lines.tolist(), has_clear_axes(numbers, positions)
        if layout == self._layout:
            self._correction.add(difference)
            return
        self._layout = layout
        self._minimizer = Minimizer(numbers, positions, terms)
        self._correction = Kriging(difference_prior(numbers, positions, terms))
        for each in self._differences:
            if terms.defined_at(each.positions):
                self._correction.add(each)

    def _corrected(self, positions: Floats) -> tuple[float, Floats]:
        known = positions is self._differences[-1].positions
        energy, gradient = self._guide_at_latest if known else self._guide_at(positions)
        correction, slope = self._correction(positions, _CONFIDENCE)
        return energy + correction, gradient + slope

    def _guide_at(self, positions: Floats) -> tuple[float, Floats]:
        return guide_at(self._guide, self._start.moved_to(positions))


def guide_at(guide: Engine, geometry: Geometry) -> tuple[float, Floats]:
    """Return the guide's energy and gradient, or raise `GuideError`."""
    (answer,) = guide.compute([geometry])
    if isinstance(answer, Failure):
        raise GuideError(answer.reason)
    assert answer.forces is not None
    return answer.energy, -answer.forces


@contextlib.contextmanager
def guide_errors() -> Iterator[None]:
    """Turn the singular or non-finite matrix of an odd geometry into a `GuideError`."""
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise GuideError(str(error)) from error
