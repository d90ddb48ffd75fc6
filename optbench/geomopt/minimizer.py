"""BFGS in redundant internal coordinates, for the minimum of a cheap surface near a given point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optbench.chem import internal
from optbench.chem.rmsd import superposed
from optbench.conformer import Floats, Ints
from optbench.geomopt.coordinates import Coordinates, Held, Point

Surface = Callable[[Floats], tuple[float, Floats]]  # the energy and its gradient (atoms, 3)

_ITERATIONS = 30
_PRECISION = 0.1  # of the minimum's place, as a part of the way there
_FINEST = 1.5e-4  # Å
_ROUNDING = 1e-7  # eV
_WALL = 0.01  # eV, for a coordinate that has gone as far as its reach
_FORGOTTEN = 0.05  # the part of an inherited Hessian that goes back to the guess
_LEAST_STIFFNESS = 1e-3  # as a part of the guess


class Minimizer:
    """A BFGS minimizer that keeps its Hessian between searches, as the surface changes little."""

    def __init__(
        self,
        numbers: Ints,
        positions: Floats,
        terms: internal.InternalCoordinates,
        held: Held = (),
        hessian: Floats | None = None,
    ) -> None:
        """Take the dihedrals to hold, and the `hessian` of a minimizer at a nearby geometry."""
        self._coordinates = Coordinates(numbers, positions, terms, held=held)
        self.hessian = np.diag(self._coordinates.stiffness)
        if hessian is not None and hessian.shape == self.hessian.shape:
            self.hessian += (1 - _FORGOTTEN) * (hessian - self.hessian)
        # Beside a held dihedral's stiffness, rounding would turn a vanishing curvature negative.
        self._floor = _LEAST_STIFFNESS * self._coordinates.stiffness * bool(held)

    def minimum(self, surface: Surface, centre: Floats, trust: float) -> tuple[Floats, float]:
        """Return the minimum, and how far below `centre` it lies.

        Soft walls keep each coordinate within about `trust` times its reach.
        """
        coordinates = self._coordinates
        reach = trust * coordinates.reach
        here = origin = Point(coordinates, centre)
        first, gradient = surface(centre)
        energy, slope, limit = first, here.internal_gradient(gradient), 1.0

        for iteration in range(_ITERATIONS):
            gone = here.change_from(origin) / reach
            downhill = -(here.matrix.T @ (slope + 4 * _WALL * gone**3 / reach))
            walls = 12 * _WALL * (gone / reach) ** 2
            step = here.newton_step(self.hessian, walls + self._floor, downhill)
            change = here.matrix @ step
            length = abs(change / reach).max()
            there = here.moved_by(change * limit / max(length, limit))
            if not coordinates.terms.defined_at(there.positions):
                limit = min(length, limit) / 2
                continue
            left = 0.5 * step @ downhill
            near = abs(step).max() < max(_PRECISION * abs(here.positions - centre).max(), _FINEST)
            if iteration > 1 and near and left < _PRECISION**2 * (first - energy) + _ROUNDING:
                return superposed(there.positions, centre), float(first - energy + left)

            new_energy, gradient = surface(there.positions)
            new_slope = there.internal_gradient(gradient)
            self._learn(there.change_from(here), new_slope - slope)
            climbed = _WALL * ((there.change_from(origin) / reach) ** 4 - gone**4).sum()
            if new_energy + climbed < energy + _ROUNDING:
                here, energy, slope, limit = there, new_energy, new_slope, min(1.0, 2 * limit)
            else:
                limit = min(length, limit) / 2
        return superposed(here.positions, centre), first - energy

    def _learn(self, step: Floats, response: Floats) -> None:
        """Update the Hessian by BFGS, with Powell's damping to keep it positive."""
        step[: self._coordinates.n_held] = response[: self._coordinates.n_held] = 0.0
        expected = self.hessian @ step
        assumed, found = step @ expected, step @ response
        if assumed < 1e-12:
            return
        if found < 0.2 * assumed:
            mix = 0.8 * assumed / (assumed - found)
            response, found = mix * response + (1 - mix) * expected, 0.2 * assumed
        both = np.stack([response, expected], axis=1)
        self.hessian += (both / [found, -assumed]) @ both.T
