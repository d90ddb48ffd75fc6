"""BFGS in redundant internal coordinates, for the minimum of a cheap surface near a given point."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from optbench.chem import internal
from optbench.chem.connectivity import RADII
from optbench.chem.superpose import superposed
from optbench.conformer import Floats, Ints

Surface = Callable[[Floats], tuple[float, Floats]]  # the energy and its gradient (atoms, 3)

_ITERATIONS = 30
_PRECISION = 0.1  # of the minimum's place, as a part of the way there
_FINEST = 1.5e-4  # Å
_ROUNDING = 1e-7  # eV
_WALL = 0.01  # eV, for a coordinate that has gone as far as its reach


class Minimizer:
    """It keeps its Hessian from one search to the next, since the surface changes little."""

    def __init__(
        self, numbers: Ints, positions: Floats, terms: internal.InternalCoordinates
    ) -> None:
        self._coordinates = _Coordinates(numbers, positions, terms)
        self._hessian = np.diag(self._coordinates.stiffness)

    def minimum(self, surface: Surface, centre: Floats, trust: float) -> tuple[Floats, float]:
        """Return the minimum, and how far below `centre` it lies.

        Soft walls keep each coordinate within about `trust` times its reach.
        """
        coordinates = self._coordinates
        reach = trust * coordinates.reach
        here = origin = _Point(coordinates, centre)
        first, gradient = surface(centre)
        energy, slope, limit = first, here.internal_gradient(gradient), 1.0

        for iteration in range(_ITERATIONS):
            gone = here.change_from(origin) / reach
            downhill = -(here.matrix.T @ (slope + 4 * _WALL * gone**3 / reach))
            step = here.newton_step(self._hessian, 12 * _WALL * (gone / reach) ** 2, downhill)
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
        expected = self._hessian @ step
        assumed, found = step @ expected, step @ response
        if assumed < 1e-12:
            return
        if found < 0.2 * assumed:
            mix = 0.8 * assumed / (assumed - found)
            response, found = mix * response + (1 - mix) * expected, 0.2 * assumed
        both = np.stack([response, expected], axis=1)
        self._hessian += (both / [found, -assumed]) @ both.T


class _Coordinates:
    """The internal coordinates, then each atom's own, which hold together what no bond does."""

    def __init__(
        self, numbers: Ints, positions: Floats, terms: internal.InternalCoordinates
    ) -> None:
        self.terms = terms

        def shortening(bonds: Ints) -> Floats:
            single: Floats = RADII[numbers[bonds]].sum(axis=1)
            return (single - internal.distances(positions, bonds)[0]).clip(-0.3, 0.3)

        double_bond = (shortening(terms.torsions[:, 1:3]) - 0.03).clip(0)
        # For each kind: how many there are, a guess at their stiffness in eV, Å and radians, and
        # their reach.
        kinds: list[tuple[int, Floats | float, float]] = [
            (len(terms.torsions), 0.06 + 2.5 * double_bond, 0.5),
            (len(terms.bonds), 30 * np.exp(2.5 * shortening(terms.bonds)), 0.3),
            (len(terms.angles), np.where((numbers[terms.angles] == 1).any(axis=1), 3.0, 5.5), 0.4),
            (len(terms.pyramids), 0.3, 0.6),
            (3 * len(terms.lines), 2.0, 0.4),
            (positions.size, 0.005, 1.0),
        ]
        self.stiffness = np.concatenate([np.full(count, guess) for count, guess, _ in kinds])
        self.reach = np.concatenate([np.full(count, reach) for count, _, reach in kinds])

    def measure(self, positions: Floats) -> tuple[Floats, sparse.csr_array]:
        terms, count = self.terms, len(positions)
        atoms = np.arange(count).repeat(3)[:, None]
        parts = [
            (terms.torsions, internal.torsions(positions, terms.torsions)),
            (terms.bonds, internal.distances(positions, terms.bonds)),
            (terms.angles, internal.angles(positions, terms.angles)),
            (terms.pyramids, internal.pyramids(positions, terms.pyramids)),
            *((terms.lines, internal.bends(positions, terms.lines, axis)) for axis in range(3)),
            (atoms, (positions.ravel(), np.tile(np.eye(3), (count, 1)))),
        ]
        return internal.stacked(count, parts)


class _Point:
    """A geometry, and the least-squares map between its internal and Cartesian coordinates."""

    def __init__(self, coordinates: _Coordinates, positions: Floats) -> None:
        self._coordinates = coordinates
        self.positions = positions
        self._values, self.matrix = coordinates.measure(positions)
        self._dense = self.matrix.toarray()
        self._weighted = coordinates.stiffness[:, None] * self._dense
        self._factor = linalg.cho_factor(self.matrix.T @ self._weighted, check_finite=False)

    def change_from(self, other: _Point) -> Floats:
        """Subtract coordinates, taking torsions the short way round."""
        change, count = self._values - other._values, len(self._coordinates.terms.torsions)
        change[:count] = (change[:count] + np.pi) % (2 * np.pi) - np.pi
        return change

    def internal_gradient(self, gradient: Floats) -> Floats:
        found: Floats = self._weighted @ linalg.cho_solve(self._factor, gradient.ravel())
        return found

    def newton_step(self, hessian: Floats, diagonal: Floats, downhill: Floats) -> Floats:
        """Return the Cartesian step, given a Hessian in internal coordinates as a sum of two."""
        half = (self.matrix.T @ hessian).T + diagonal[:, None] * self._dense
        step: Floats = linalg.cho_solve(linalg.cho_factor(self.matrix.T @ half), downhill)
        return step

    def moved_by(self, change: Floats) -> _Point:
        """Return the geometry whose coordinates come nearest to these plus `change`."""
        point = self
        for _ in range(6):
            missing = change - point.change_from(self)
            step = linalg.cho_solve(point._factor, missing @ point._weighted).reshape(-1, 3)
            point = _Point(self._coordinates, point.positions + step)
            if abs(step).max() < 0.01:  # what is left is of the order of its square
                break
        return point
