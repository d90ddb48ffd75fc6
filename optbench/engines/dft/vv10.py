"""Vydrov and Van Voorhis's nonlocal correlation (J. Chem. Phys. 133, 244103), on its own grid.

With n = weight × ρ at each point, and primes for a second point at a distance R,

    E = Σ n (β + ½ Σ' n' Φ),    Φ = -3 / (2 g g' (g + g')),    g = ω R² + κ,
    ω² = C |∇ρ / ρ|⁴ + 4π ρ / 3,    κ = (3π b / 2) (ρ / 9π)^(1/6),    β = (3 / b²)^(3/4) / 32.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import gto

from optbench.conformer import Floats
from optbench.engines.dft import shells, simd
from optbench.engines.dft.settings import GridSettings
from optbench.engines.dft.shells import Floats32
from optbench.engines.dft.simd import F32_WIDTH, broadcast, kernel, load, sum_lanes
from optbench.engines.dft.xc_quadrature import PointTerms, XcQuadrature, XcResult

_MIN_DENSITY = 1e-8
_MIN_CHARGE = 1e-9  # points with a smaller |n| are left out
_AO_THRESHOLD = 1e-6
_CHUNK = 64 * F32_WIDTH  # this many points' terms are summed in float32 at a time


class Vv10Quadrature(XcQuadrature):
    """Integrates VV10 with the parameters (b, C).

    Each point's terms depend on the density everywhere, so a first pass finds that.
    """

    def __init__(
        self, mol: gto.Mole, parameters: tuple[float, float], grid: GridSettings, axes: Floats
    ) -> None:
        super().__init__(mol, "GGA_XC_VV10", grid, axes, _AO_THRESHOLD)
        self._parameters = parameters
        self._nuclei = mol.atom_coords() - mol.atom_coords().mean(axis=0)
        self._terms: list[PointTerms] = []

    def integrate(self, density: Floats, gradient: bool = False) -> XcResult:
        density32 = shells.to_float32(density)
        rho = np.hstack([self.densities(atom, density32, keep=False)[0] for atom in self.atoms])
        weights = np.concatenate([atom.weights for atom in self.atoms])
        owners = np.repeat(np.arange(len(self.atoms)), [len(atom.weights) for atom in self.atoms])
        points = np.hstack([atom.points[:3] for atom in self.atoms]) + self._nuclei[owners].T
        kept = (rho[0] > _MIN_DENSITY) & (abs(rho[0] * weights) > _MIN_CHARGE)
        results = np.zeros((9, len(weights)))
        results[:, kept] = self._evaluate(rho[:, kept], weights[kept], points[:, kept])
        parts = np.split(results, np.flatnonzero(np.diff(owners)) + 1, axis=1)
        self._terms = [PointTerms(part[0].sum(), part[1], part[2:6]) for part in parts]
        xc = super().integrate(density, gradient)
        point_motion_grad = shells.sum_by_atom(owners, results[6:], len(self.atoms))
        return replace(xc, gradient=xc.gradient + point_motion_grad)

    def point_terms(
        self, index: int, density: Floats32, keep: bool
    ) -> tuple[PointTerms, list[Any]]:
        """Return the terms that `integrate` has already found for one atom.

        Only a gradient needs each block's Dφ again, which would be too large to keep for all atoms.
        """
        atom = self.atoms[index]
        kept = self.densities(atom, density, keep)[1] if keep else [()] * len(atom.blocks)
        return self._terms[index], kept

    def _evaluate(self, rho: Floats, weights: Floats, points: Floats) -> Floats:
        """Return (9, n_points): the energy, w ∂E/∂w, ∂E/∂ρ, ∂E/∂∇ρ and ∂E/∂(x, y, z)."""
        (b, c), density, sigma = self._parameters, rho[0], np.square(rho[1:]).sum(axis=0)
        gap_squared = c * (sigma / density**2) ** 2
        omega = np.sqrt(gap_squared + 4 * np.pi / 3 * density)
        kappa = 1.5 * np.pi * b * (density / (9 * np.pi)) ** (1 / 6)
        beta, charge = (3 / b**2) ** 0.75 / 32, weights * density
        table = np.zeros((6, simd.padded(len(charge), _CHUNK)), np.float32)
        table[4] = 1
        table[:, : len(charge)] = np.vstack([points, omega, kappa, charge])
        sums = np.zeros((len(charge), 6))
        _pair_sums(table, sums)
        potential, d_kappa, d_omega = -1.5 * sums[:, 0], *(1.5 * sums[:, 1:3].T)
        domega_drho = (2 * np.pi / 3 * density - 2 * gap_squared) / omega  # times the density
        de_drho = beta + potential + d_kappa * kappa / 6 + d_omega * domega_drho
        de_dgrad_rho = 2 * charge * d_omega * c * sigma / (omega * density**4) * rho[1:]
        energies = charge * (beta + potential / 2), charge * (beta + potential)
        return np.vstack([*energies, weights * de_drho, de_dgrad_rho, 3 * charge * sums[:, 3:].T])


@kernel
def _pair_sums(table: Any, out: Any) -> None:
    """Add to `out`, (n_points, 6), the sum -2/3 Σ' n' Φ and its derivatives at each point.

    They are by -κ, by -ω, and by -2 times x, y and z. `table` has the rows x, y, z, ω, κ and n.
    """
    for first in range(0, table.shape[1], _CHUNK):
        for i in range(len(out)):
            phi_sum = d_kappa = d_omega = d_x = d_y = d_z = broadcast(table, 0.0)
            for j in range(first, first + _CHUNK, F32_WIDTH):
                x, y = table[0, i] - load(table, (0, j)), table[1, i] - load(table, (1, j))
                z, omega = table[2, i] - load(table, (2, j)), load(table, (3, j))
                r_squared = x * x + y * y + z * z
                g = table[3, i] * r_squared + table[4, i]
                g_other = omega * r_squared + load(table, (4, j))
                g_sum = g + g_other
                inverse = 1 / (g * g_other * g_sum)
                term = load(table, (5, j)) * inverse
                dlog_g = inverse * g_other * (g + g_sum)
                dlog_g_other = inverse * g * (g_other + g_sum)
                phi_sum += term
                d_kappa += term * dlog_g
                d_omega += term * dlog_g * r_squared
                d_r = term * (dlog_g * table[3, i] + dlog_g_other * omega)
                d_x, d_y, d_z = d_x + d_r * x, d_y + d_r * y, d_z + d_r * z
            for k, summed in enumerate((phi_sum, d_kappa, d_omega, d_x, d_y, d_z)):
                out[i, k] += sum_lanes(summed)
