"""Holding a dihedral a–b–c–d at φ₀, in a way that any unconstrained optimizer can follow.

With δ = φ(x) - φ₀, the projection P(x) turns atom d about the bond b–c by -δ, so that the dihedral
of P(x) is exactly φ₀. The optimizer minimizes

    F(x) = E(P(x)) + k δ² / 2.

E(P(x)) does not depend on δ, so a minimum of F has δ = 0, and is the constrained minimum of E for
any k. The second term only gives that one direction a usual curvature, and is no part of a result.

The four atoms need not be bonded in a chain. Several dihedrals are projected one after another, in
an order in which none moves an atom of an earlier one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.datasets.group_keys import Dihedral, Dihedrals, holding_order, written
from optbench.engines.base import Engine, Failure, Result

STIFFNESS = 5.0  # k, in eV/rad²: about that of a bond angle


@dataclass(frozen=True, eq=False)
class HeldGeometry(Geometry):
    """A geometry with the dihedrals to hold, and their values φ₀ in radians."""

    dihedrals: Dihedrals = ()
    angles: tuple[float, ...] = ()

    @classmethod
    def of(cls, start: Geometry, dihedrals: Dihedrals) -> HeldGeometry:
        """Return a geometry that is held at its own values of some dihedrals."""
        if (ordered := holding_order(dihedrals)) is None:
            raise ValueError(f"The dihedrals {written(dihedrals)} cannot be held together.")
        angles = tuple(_Turn(each, 0.0, start.positions).offset for each in ordered)
        return cls(**vars(start), dihedrals=ordered, angles=angles)


def _cross(u: Floats, v: Floats) -> Floats:
    """Return the cross product of two vectors, in a tenth of the time of `np.cross`."""
    return np.array(
        [u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]]
    )


class Projection:
    """P(x) at one geometry: its `positions`, and the `penalty` k δ² / 2 of all its dihedrals."""

    def __init__(self, held: HeldGeometry, positions: Floats) -> None:
        self.positions, self._turns = positions, []
        for dihedral, angle in zip(held.dihedrals, held.angles, strict=True):
            self._turns.append(_Turn(dihedral, angle, self.positions))
            self.positions = self._turns[-1].positions
        self.penalty = sum(STIFFNESS * turn.offset**2 / 2 for turn in self._turns)

    def forces(self, projected: Floats) -> Floats:
        """Return -∇F (atoms, 3) by the chain rule, from the forces -∇E at P(x)."""
        for turn in reversed(self._turns):
            projected = turn.forces(projected)
        return projected


class _Turn:
    """The projection of one dihedral: the `positions` that it gives, and the `offset` δ."""

    def __init__(self, dihedral: Dihedral, target: float, positions: Floats) -> None:
        self._atoms = list(dihedral)
        a, b, c, d = positions[self._atoms]
        self._length = np.sqrt((c - b) @ (c - b))
        self._axis = axis = (c - b) / self._length
        self._lever, self._arm = b - a, d - c
        self._near, self._far = _cross(self._lever, axis), _cross(axis, self._arm)
        angle = np.arctan2(self._lever @ self._far, self._near @ self._far)
        self.offset = float((angle - target + np.pi) % (2 * np.pi) - np.pi)
        self.positions = np.array(positions)
        self.positions[self._atoms[3]] = c + self._turned(self._arm, -self.offset)

    def _turned(self, vector: Floats, angle: float) -> Floats:
        """Return a vector turned about the axis, by Rodrigues's formula."""
        along = self._axis * (self._axis @ vector)
        across = np.cos(angle) * (vector - along) + np.sin(angle) * _cross(self._axis, vector)
        return np.asarray(along + across)

    def forces(self, projected: Floats) -> Floats:
        """Return the forces before the turn, with the penalty's, from those after it."""
        axis, arm, on_d = self._axis, self._arm, projected[self._atoms[3]]
        # Through the turn at a fixed angle, d moves with its arm and with the axis.
        on_arm = self._turned(on_d, self.offset)
        on_axis = (1 - np.cos(self.offset)) * ((axis @ arm) * on_d + (axis @ on_d) * arm)
        on_axis -= np.sin(self.offset) * _cross(arm, on_d)
        on_c = (on_axis - axis * (axis @ on_axis)) / self._length
        change = np.array([np.zeros(3), -on_c, on_c + on_d - on_arm, on_arm - on_d])
        # Through δ, whose gradient is that of the dihedral (Blondel and Karplus 1996).
        by_a, by_d = -self._near / (self._near @ self._near), self._far / (self._far @ self._far)
        shared = ((arm @ axis) * by_d - (self._lever @ axis) * by_a) / self._length
        gradient = np.array([by_a, shared - by_a, -shared - by_d, by_d])
        torque = on_arm @ self._far
        forces = np.array(projected)
        forces[self._atoms] += change - (torque + STIFFNESS * self.offset) * gradient
        return forces


class HoldingEngine(Engine):
    """An engine that gives F and -∇F of `HeldGeometry`s, from another's energies and forces."""

    def __init__(self, inner: Engine) -> None:
        self._inner, self.batch_atoms = inner, inner.batch_atoms

    def reset(self) -> None:
        self._inner.reset()

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        projections, moved = [], []
        for held in geometries:
            assert isinstance(held, HeldGeometry)
            with np.errstate(all="ignore"):  # the inner engine refuses what is not finite
                projections.append(Projection(held, held.positions))
            moved.append(held.moved_to(projections[-1].positions))
        return list(map(_with_constraint, self._inner.compute(moved), projections))


def _with_constraint(answer: Result | Failure, projection: Projection) -> Result | Failure:
    if isinstance(answer, Failure) or answer.forces is None:
        return answer
    with np.errstate(all="ignore"):
        forces = projection.forces(answer.forces)
    if not np.isfinite(forces).all():
        return Failure("three atoms of the held dihedral came to lie on a line")
    return replace(answer, energy=answer.energy + projection.penalty, forces=forces)
