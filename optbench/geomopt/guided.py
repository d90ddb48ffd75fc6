"""Surrogate-guided steps: each goes to the minimum of a cheap model of the DFT surface.

The model is the *guide*, GFN2-xTB, plus a Gaussian process (`kriging`) that is fitted to the
difference between DFT and the guide at every geometry so far.
"""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from optbench.chem.internal import InternalCoordinates, without_rigid_motion
from optbench.conformer import Floats, Geometry
from optbench.engines import registry
from optbench.engines.base import Engine, EngineSpec, Failure
from optbench.errors import InputError
from optbench.geomopt.coordinates import Held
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
    """Optimizes one start. `tell` it each DFT result, and ask it to `propose` a step.

    Its steps keep the values of the `held` dihedrals.
    """

    def __init__(self, start: Geometry, guide: Engine, held: Held = ()) -> None:
        self._start = start
        self._guide = guide
        self._held = held
        self.differences: list[Observation] = []  # DFT minus the guide
        self._known: tuple[Floats, tuple[float, Floats]] | None = None  # the guide's latest result
        self._layout: object = None  # what decides the terms of the correction and the minimizer
        self._correction: Kriging
        self._trust = _FIRST_TRUST
        self._energy = self._expected = 0.0

    def tell(self, positions: Floats, energy: float, forces: Floats, rough: bool = False) -> None:
        """Add a DFT result in eV and Å. A `rough` result may have a small, smooth error."""
        if self._expected > _SIGNIFICANT_GAIN and self.differences[-1].rough == rough:
            if energy > self._energy:
                self._trust = max(_LEAST_TRUST, self._trust / 2)
            elif energy < self._energy - self._expected / 2:
                self._trust = min(_MOST_TRUST, self._trust * 1.5)
        self._energy, self._expected = energy, 0.0
        with guide_errors():
            self._known = positions, self._guide_at(positions)
            difference = difference_from(self._known[1], positions, energy, forces, rough)
            self.differences.append(difference)
            if not self._lay_out(positions):
                self._correction.add(difference)

    def recall(self, differences: Sequence[Observation], hessian: Floats | None) -> None:
        """Begin with what nearby relaxations learnt: their results, nearest last, and a Hessian."""
        self.differences = list(differences)
        with guide_errors():
            self._lay_out(self._start.positions, hessian)

    def propose(self, centre: Floats | None = None) -> Proposal:
        """Return the corrected surface's minimum, within a trust region about the latest result.

        With a `centre`, the region lies about that, and the proposal is no step to be judged.
        """
        with guide_errors():
            if self._correction:
                self._correction.fit()
            around = self.differences[-1].positions if centre is None else centre
            positions, gain = self.minimizer.minimum(self._corrected, around, self._trust)
        self._expected = gain if centre is None else 0.0
        return Proposal(positions, gain)

    def _lay_out(self, positions: Floats, hessian: Floats | None = None) -> bool:
        """Make the minimizer and the correction anew if their terms differ here, and return so."""
        numbers = self._start.numbers
        terms = InternalCoordinates(self._start.moved_to(positions))
        layout = terms.bonds.tolist(), terms.lines.tolist(), has_clear_axes(numbers, positions)
        if layout == self._layout:
            return False
        self._layout = layout
        self.minimizer = Minimizer(numbers, positions, terms, self._held, hessian)
        self._correction = Kriging(difference_prior(numbers, positions, terms))
        for each in self.differences:
            if terms.defined_at(each.positions):
                self._correction.add(each)
        return True

    def _corrected(self, positions: Floats) -> tuple[float, Floats]:
        known = self._known[1] if self._known and positions is self._known[0] else None
        energy, gradient = known or self._guide_at(positions)
        if not self._correction:
            return energy, gradient
        correction, slope = self._correction(positions, _CONFIDENCE)
        return energy + correction, gradient + slope

    def _guide_at(self, positions: Floats) -> tuple[float, Floats]:
        return guide_at(self._guide, self._start.moved_to(positions))


def difference_from(
    guide: tuple[float, Floats],
    positions: Floats,
    energy: float,
    forces: Floats,
    rough: bool = False,
) -> Observation:
    """Return a DFT result minus the guide's energy and gradient at the same positions."""
    gradient = without_rigid_motion(positions, -forces - guide[1])
    return Observation(positions, energy - guide[0], gradient, rough)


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
