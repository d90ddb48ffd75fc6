"""Redundant internal coordinates with a guess at their stiffness, and steps in them."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from optbench.chem import internal
from optbench.chem.connectivity import RADII
from optbench.conformer import Floats, Ints

Held = Sequence[Sequence[int]]  # the four atoms of each dihedral that keeps its value
_RIGID = 1e7  # eV/rad²: the stiffness of a held dihedral
_HELD_WITHIN = 1e-7  # rad


class Coordinates:
    """A molecule's internal coordinates, followed by each atom's Cartesian ones.

    The Cartesian ones are weak tethers, which hold together what no bond does. `stiffness` is a
    guess at each coordinate's force constant, and `reach` is the size of a large step in it.

    The first `n_held` are dihedrals that are held. They are so stiff that no step changes them, and
    that their share of a gradient is the Lagrange multiplier of the constraint.
    """

    def __init__(
        self,
        numbers: Ints,
        positions: Floats,
        terms: internal.InternalCoordinates,
        tether: float = 0.005,
        held: Held = (),
    ) -> None:
        if held:
            rows = [list(each) for each in held]
            free = [
                row for row in terms.torsions.tolist() if row not in rows and row[::-1] not in rows
            ]
            terms = copy.copy(terms)
            terms.torsions = np.array(rows + free)
        self.terms, self.n_held = terms, len(held)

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
            (positions.size, tether, 1.0),
        ]
        self.stiffness = np.concatenate([np.full(count, guess) for count, guess, _ in kinds])
        self.stiffness[: self.n_held] = _RIGID
        self.reach = np.concatenate([np.full(count, reach) for count, _, reach in kinds])

    def measure(self, positions: Floats) -> tuple[Floats, sparse.csr_array]:
        """Return the coordinates' values, and Wilson's B matrix (coordinates, 3 atoms)."""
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


class Point:
    """A geometry, and the least-squares map between its internal and Cartesian coordinates."""

    def __init__(self, coordinates: Coordinates, positions: Floats) -> None:
        self._coordinates = coordinates
        self.positions = positions
        self._values, self.matrix = coordinates.measure(positions)
        self._dense = self.matrix.toarray()
        self._weighted = coordinates.stiffness[:, None] * self._dense
        self._factor = linalg.cho_factor(self.matrix.T @ self._weighted, check_finite=False)

    def change_from(self, other: Point) -> Floats:
        """Return these coordinates minus another point's, with torsions wrapped to ±π."""
        change, count = self._values - other._values, len(self._coordinates.terms.torsions)
        change[:count] = internal.wrapped(change[:count])
        return change

    def internal_gradient(self, gradient: Floats) -> Floats:
        """Return K B (Bᵀ K B)⁻¹ g, which shares a Cartesian gradient g out by the stiffness K."""
        found: Floats = self._weighted @ linalg.cho_solve(self._factor, gradient.ravel())
        return found

    def newton_step(self, hessian: Floats, diagonal: Floats, downhill: Floats) -> Floats:
        """Return the Cartesian step, for the internal Hessian `hessian + diag(diagonal)`."""
        half = (self.matrix.T @ hessian).T + diagonal[:, None] * self._dense
        step: Floats = linalg.cho_solve(linalg.cho_factor(self.matrix.T @ half), downhill)
        return step

    def cartesian_step(self, change: Floats) -> Floats:
        """Return the step (atoms, 3) that comes nearest to this change, to first order."""
        step: Floats = linalg.cho_solve(self._factor, change @ self._weighted)
        return step.reshape(-1, 3)

    def moved_by(self, change: Floats) -> Point:
        """Return the geometry whose coordinates come nearest to these plus `change`.

        A held dihedral keeps its value.
        """
        point, held = self, self._coordinates.n_held
        change = np.concatenate([np.zeros(held), change[held:]])
        for _ in range(12 if held else 6):
            step = point.cartesian_step(change - point.change_from(self))
            point = Point(self._coordinates, point.positions + step)
            is_held = not held or abs(point.change_from(self)[:held]).max() < _HELD_WITHIN
            if abs(step).max() < 0.01 and is_held:  # what is left is of the order of its square
                break
        return point
