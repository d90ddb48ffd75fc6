"""Steps to the minimum of a cheap surface that is corrected to match every DFT result so far."""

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
from optbench.geomopt.kriging import Kriging, Sample
from optbench.geomopt.minimizer import Minimizer
from optbench.geomopt.prior import difference_prior
from optbench.geomopt.ripples import has_clear_axes

GUIDE = EngineSpec("xtb", "xtb", {"level": "gfn2-xtb", "accuracy": 0.3})

# Standard deviations of the correction that a step must pay for. With none, steps run to wherever
# the correction errs on the low side.
_CAUTION = 1.0
_FIRST_TRUST, _LEAST_TRUST, _MOST_TRUST = 0.6, 0.2, 1.5
_TELLING_GAIN = 1e-3  # eV: a smaller one says little of how far the surface can be trusted


class GuideError(Exception):
    """The guide is of no use for this molecule, or on this machine."""


@dataclass(frozen=True, eq=False)
class Proposal:
    """Where to go next."""

    positions: Floats
    gain: float  # eV: how far the energy should fall from the latest result, at a cautious guess


def create_guide() -> Engine:
    """Return the engine of the cheap surface."""
    try:
        return registry.create(GUIDE)
    except (InputError, ImportError, OSError) as error:
        raise GuideError(str(error)) from error


class GuidedStepper:
    """One descent. `tell` it each result, wherever that was computed, and ask it to `propose`."""

    def __init__(self, start: Geometry, guide: Engine) -> None:
        self._start = start
        self._guide = guide
        self._differences: list[Sample] = []  # DFT less the guide
        self._layout: object = None  # what decides the terms of the correction and the minimizer
        self._correction: Kriging
        self._trust = _FIRST_TRUST
        self._energy = self._expected = 0.0

    def tell(self, positions: Floats, energy: float, forces: Floats, rough: bool = False) -> None:
        """Take a result in eV and Å. A rough one may have a small, smooth error."""
        if self._expected > _TELLING_GAIN and self._differences[-1].rough == rough:
            if energy > self._energy:
                self._trust = max(_LEAST_TRUST, self._trust / 2)
            elif energy < self._energy - self._expected / 2:
                self._trust = min(_MOST_TRUST, self._trust * 1.5)
        self._energy, self._expected = energy, 0.0
        with guide_errors():
            self._guide_at_latest = guide_energy, guide_gradient = self._guide_at(positions)
            gradient = without_rigid_motion(positions, -forces - guide_gradient)
            self._add(Sample(positions, energy - guide_energy, gradient, rough))

    def propose(self) -> Proposal:
        """Return the corrected surface's minimum, within a trust region about the latest result."""
        with guide_errors():
            self._correction.fit()
            centre = self._differences[-1].positions
            positions, self._expected = self._minimizer.minimum(
                self._corrected, centre, self._trust
            )
        return Proposal(positions, self._expected)

    def _add(self, difference: Sample) -> None:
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
        correction, slope = self._correction(positions, _CAUTION)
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
    """An odd geometry shows as a matrix that is singular or not finite."""
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            yield
    except (np.linalg.LinAlgError, FloatingPointError) as error:
        raise GuideError(str(error)) from error
