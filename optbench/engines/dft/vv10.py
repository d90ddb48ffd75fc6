"""Vydrov and Van Voorhis's nonlocal correlation (J. Chem. Phys. 133, 244103), on its own grid.

With n = weight × ρ at each point, the energy is Σ n (β + F / 2), where F = Σ n' Φ and
Φ = -3 / (2 g g' (g + g')), with g = ω R² + κ.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto

from optbench.conformer import Floats
from optbench.engines.dft import lanes, shells
from optbench.engines.dft.lanes import SINGLES, filled, kernel, load, total
from optbench.engines.dft.quadrature import Integral, Quadrature, Terms
from optbench.engines.dft.settings import Grid

_LEAST_DENSITY = 1e-8
_LEAST_CHARGE = 1e-9  # of a point that takes part
_FUNCTION_THRESHOLD = 1e-6
_STRETCH = 64 * SINGLES  # points whose terms are summed in float32


class Nonlocal(Quadrature):
    """Each point's terms depend on the density everywhere, so that is found first."""

    def __init__(
        self, mol: gto.Mole, parameters: tuple[float, float], grid: Grid, axes: Floats
    ) -> None:
        super().__init__(mol, "GGA_XC_VV10", grid, axes, _FUNCTION_THRESHOLD)
        self._parameters = parameters
        self._nuclei = mol.atom_coords() - mol.atom_coords().mean(axis=0)
        self._terms: list[Terms] = []

    def integrate(self, density: Floats, gradient: bool = False) -> Integral:
        rounded = shells.single(density)
        rho = np.hstack([self.densities(atom, rounded, keep=False)[0] for atom in self.atoms])
        weights = np.concatenate([atom.weights for atom in self.atoms])
        owners = np.repeat(np.arange(len(self.atoms)), [len(atom.weights) for atom in self.atoms])
        points = np.hstack([atom.points[:3] for atom in self.atoms]) + self._nuclei[owners].T
        kept = (rho[0] > _LEAST_DENSITY) & (abs(rho[0] * weights) > _LEAST_CHARGE)
        found = np.zeros((9, len(weights)))
        found[:, kept] = self._evaluate(rho[:, kept], weights[kept], points[:, kept])
        parts = np.split(found, np.flatnonzero(np.diff(owners)) + 1, axis=1)
        self._terms = [Terms(part[0].sum(), part[1], part[2:6]) for part in parts]
        integral = super().integrate(density, gradient)
        pulls = shells.sum_by_atom(owners, found[6:], len(self.atoms))
        return replace(integral, gradient=integral.gradient + pulls)

    def terms(self, number: int, rho: Floats) -> Terms:
        return self._terms[number]

    def _evaluate(self, rho: Floats, weights: Floats, points: Floats) -> Floats:
        """Return each point's energy, the rows of its `Terms`, and the derivative by its place."""
        (b, c), density, sigma = self._parameters, rho[0], np.square(rho[1:]).sum(axis=0)
        gap = c * (sigma / density**2) ** 2
        omega = np.sqrt(gap + 4 * np.pi / 3 * density)
        kappa = 1.5 * np.pi * b * (density / (9 * np.pi)) ** (1 / 6)
        beta, charge = (3 / b**2) ** 0.75 / 32, weights * density
        table = np.zeros((6, lanes.padded(len(charge), _STRETCH)), np.float32)
        table[4] = 1
        table[:, : len(charge)] = np.vstack([points, omega, kappa, charge])
        sums = np.zeros((len(charge), 6))
        _pair_sums(table, sums)
        field, by_kappa, by_omega = -1.5 * sums[:, 0], *(1.5 * sums[:, 1:3].T)
        omega_by_density = (2 * np.pi / 3 * density - 2 * gap) / omega  # times the density
        by_density = beta + field + by_kappa * kappa / 6 + by_omega * omega_by_density
        by_slope = 2 * charge * by_omega * c * sigma / (omega * density**4) * rho[1:]
        energies = charge * (beta + field / 2), charge * (beta + field)
        return np.vstack([*energies, weights * by_density, by_slope, 3 * charge * sums[:, 3:].T])


@kernel
def _pair_sums(table: Any, out: Any) -> None:
    """Sum -2/3 n' Φ over all partners, and its slopes by -κ, by -ω and by -2 times the place."""
    for first in range(0, table.shape[1], _STRETCH):
        for i in range(len(out)):
            plain = by_kappa = by_omega = pull_x = pull_y = pull_z = filled(table, 0.0)
            for j in range(first, first + _STRETCH, SINGLES):
                x, y = table[0, i] - load(table, (0, j)), table[1, i] - load(table, (1, j))
                z, omega = table[2, i] - load(table, (2, j)), load(table, (3, j))
                squared = x * x + y * y + z * z
                own = table[3, i] * squared + table[4, i]
                other = omega * squared + load(table, (4, j))
                both = own + other
                inverse = 1 / (own * other * both)
                term = load(table, (5, j)) * inverse
                ours, theirs = inverse * other * (own + both), inverse * own * (other + both)
                plain += term
                by_kappa += term * ours
                by_omega += term * ours * squared
                pull = term * (ours * table[3, i] + theirs * omega)
                pull_x, pull_y, pull_z = pull_x + pull * x, pull_y + pull * y, pull_z + pull * z
            for k, found in enumerate((plain, by_kappa, by_omega, pull_x, pull_y, pull_z)):
                out[i, k] += total(found)
