"""Becke's partition of space into fuzzy atomic cells, and the gradient of its weights.

A point at distances r_A from the nuclei has the weight w_A = P_A / Σ_B P_B in atom A's grid, where

    P_A = Π_B f(f(f((1 - ν_AB) / 2))),    f(t) = t² (3 - 2 t),
    ν_AB = μ_AB + a_AB (1 - μ_AB²),       μ_AB = (r_A - r_B) / R_AB,

and a_AB is Treutler's adjustment for atomic size. Without the weights' gradient, forces on sulfur
or chlorine are off by up to 1e-3 Hartree/Bohr, which is more than a geometry optimizer's criterion.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from optbench.conformer import Floats
from optbench.engines.dft import simd
from optbench.engines.dft.shells import Floats32
from optbench.engines.dft.simd import F32_WIDTH, any_below, kernel, load, sqrt, store, where_below

_NEGLIGIBLE_CELL = 1e-8  # a cell function below this counts as zero


class BeckeCell:
    """The Becke cell of the atom `owner`.

    Points are offsets from its nucleus in Bohr, (3, n_points), with n_points a multiple of 16.
    """

    def __init__(self, nuclei: Floats, radii: Floats, owner: int) -> None:
        # The nearest atoms come first, as they soonest show that a cell function vanishes.
        self._order = np.argsort(np.linalg.norm(nuclei - nuclei[owner], axis=1), kind="stable")
        self._offsets = nuclei[self._order] - nuclei[owner]
        self._inverse_distances = 1 / (cdist(self._offsets, self._offsets) + np.eye(len(nuclei)))
        ratios = np.sqrt(radii[self._order, None] / radii[self._order])
        adjustments = np.clip((ratios.T - ratios) / 4, -0.5, 0.5)
        self._atoms = tuple(
            np.ascontiguousarray(part, np.float32)
            for part in (self._offsets, self._inverse_distances, adjustments)
        )

    def weights(self, points: Floats32) -> tuple[Floats32, Floats32]:
        """Return each point's weight w and its distance to the nearest nucleus, (n_points,)."""
        out = np.zeros((2, points.shape[1]), np.float32)
        _weights(points, self._atoms, self._scratch(2), out)
        return out[0], out[1]

    def gradient(self, points: Floats32, energies: Floats32, point_grad: Floats32) -> Floats:
        """Return the XC gradient (n_atoms, 3) due to the weights, with the points held fixed.

        `energies` is w ∂E/∂w at each point. The derivatives by the points' own positions are added
        to `point_grad`, (3, n_points).
        """
        n_atoms = len(self._order)
        atom_grad, distance_grad = self._scratch(3), self._scratch(n_atoms)
        _weight_derivatives(
            points, energies, self._atoms, self._scratch(3), point_grad, atom_grad, distance_grad
        )
        pair_terms = distance_grad.sum(axis=2, dtype=np.float64) * self._inverse_distances
        pair_terms += pair_terms.T
        gradient = atom_grad.sum(axis=2, dtype=np.float64).T
        gradient += pair_terms.sum(axis=1)[:, None] * self._offsets - pair_terms @ self._offsets
        return gradient[np.argsort(self._order)]

    def _scratch(self, rows: int) -> Floats32:
        return simd.zeros((rows, len(self._order), F32_WIDTH), np.float32)


@kernel
def _cell_functions(points: Any, start: int, atoms: Any, work: Any) -> bool:
    """Write 16 points' distances r_A to `work`, followed by their cell functions P_A.

    Stop early and return False if P of the first atom, which owns the points, vanishes on all 16.
    """
    nuclei, inverse_r, adjustments = atoms
    n_atoms = len(nuclei)
    for a in range(n_atoms):
        x = load(points, (0, start)) - nuclei[a, 0]
        y = load(points, (1, start)) - nuclei[a, 1]
        z = load(points, (2, start)) - nuclei[a, 2]
        store(work, a, sqrt(x * x + y * y + z * z + 1e-24))
    for a in range(n_atoms):
        r_a, cell = load(work, a), simd.broadcast(work, 1.0)
        for b in range(n_atoms):
            if b != a:
                mu = (r_a - load(work, b)) * inverse_r[a, b]
                step = (1 - mu) * (0.5 - 0.5 * adjustments[a, b] * (1 + mu))
                step = where_below(step, 1e-2, 1e-2, step)
                for _ in range(3):
                    step = step * step * (3 - 2 * step)
                cell = where_below(cell * step, _NEGLIGIBLE_CELL, 0.0, cell * step)
                if not any_below(0 - cell, 0):
                    if a == 0:
                        return False
                    break
        store(work, n_atoms + a, cell)
    return True


@kernel
def _weights(points: Any, atoms: Any, work: Any, out: Any) -> None:
    """Write the owner's weights to out[0], and the distances to the nearest nucleus to out[1]."""
    n_atoms = work.shape[1]
    for start in range(0, points.shape[1], F32_WIDTH):
        if _cell_functions(points, start, atoms, work):
            nearest, cell_sum = load(work, 0), simd.broadcast(work, 1e-30)
            for a in range(n_atoms):
                nearest = where_below(nearest, load(work, a), nearest, load(work, a))
                cell_sum += load(work, n_atoms + a)
            store(out, (0, start), load(work, n_atoms) / cell_sum)
            store(out, (1, start), nearest)


@kernel
def _weight_derivatives(
    points: Any,
    energies: Any,
    atoms: Any,
    work: Any,
    point_grad: Any,
    atom_grad: Any,
    distance_grad: Any,
) -> None:
    """Accumulate the derivatives of the energy through the weights.

    Those through the distances r_A go to `point_grad` and `atom_grad`, and those by the
    internuclear distances R_AB to `distance_grad`. The caller sums the last two over the SIMD
    lanes.
    """
    nuclei, inverse_r, adjustments = atoms
    n_atoms = len(nuclei)
    for start in range(0, points.shape[1], F32_WIDTH):
        if not _cell_functions(points, start, atoms, work):
            continue
        cell_sum, energy = simd.broadcast(work, 1e-30), load(energies, (start,))
        for a in range(n_atoms):
            cell_sum += load(work, n_atoms + a)
            store(work, 2 * n_atoms + a, 0.0)  # the derivative by the distance to this atom
        for a in range(n_atoms):
            weight = load(work, n_atoms + a) / cell_sum
            if a > 0 and not any_below(0 - weight, -1e-7):
                continue
            de_dlog_cell = energy * ((1.0 if a == 0 else 0.0) - weight)
            r_a, de_dr_a = load(work, a), load(work, 2 * n_atoms + a)
            for b in range(n_atoms):
                if b != a:
                    mu = (r_a - load(work, b)) * inverse_r[a, b]
                    step = (1 - mu) * (0.5 - 0.5 * adjustments[a, b] * (1 + mu))
                    step = where_below(step, 1e-2, 1e-2, step)
                    derivative = (adjustments[a, b] * mu - 0.5) * inverse_r[a, b] * 216
                    for _ in range(3):
                        derivative *= step * (1 - step)
                        step = step * step * (3 - 2 * step)
                    derivative = derivative / step * de_dlog_cell
                    de_dr_a += derivative
                    store(work, 2 * n_atoms + b, load(work, 2 * n_atoms + b) - derivative)
                    store(
                        distance_grad,
                        a * n_atoms + b,
                        load(distance_grad, a * n_atoms + b) - derivative * mu,
                    )
            store(work, 2 * n_atoms + a, de_dr_a)
        for a in range(n_atoms):
            de_dr_over_r = load(work, 2 * n_atoms + a) / load(work, a)
            for axis in range(3):
                term = de_dr_over_r * (load(points, (axis, start)) - nuclei[a, axis])
                store(point_grad, (axis, start), load(point_grad, (axis, start)) + term)
                store(atom_grad, axis * n_atoms + a, load(atom_grad, axis * n_atoms + a) - term)
