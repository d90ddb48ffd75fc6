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
from optbench.engines.dft.simd import F32_WIDTH, broadcast, kernel, load, store, sum_lanes
from optbench.engines.dft.spins import Orbitals
from optbench.engines.dft.xc_grid import XcGrid
from optbench.engines.dft.xc_quadrature import PointTerms, XcQuadrature, XcResult

_MIN_DENSITY = 1e-8
_MIN_CHARGE = 3e-8  # points with a smaller |n| are left out
_CHUNK = 32 * F32_WIDTH  # this many points' terms are summed in float32 at a time


class Vv10Quadrature(XcQuadrature):
    """Integrates VV10 with the parameters (b, C).

    Each point's terms depend on the density everywhere, so a first pass finds that.
    """

    def __init__(self, mol: gto.Mole, parameters: tuple[float, float], grid: XcGrid) -> None:
        super().__init__(mol, "GGA_XC_VV10", grid)
        self._parameters = parameters
        self._nuclei = mol.atom_coords() - mol.atom_coords().mean(axis=0)
        self._terms: list[PointTerms] = []

    def integrate(self, orbitals: Orbitals, gradient: bool = False) -> XcResult:
        forms, atoms = self._forms(orbitals), self.grid.atoms
        rho = np.hstack([self._densities(atom, forms, False)[0].sum(axis=0)[:4] for atom in atoms])
        weights = np.concatenate([atom.weights for atom in atoms])
        owners = np.repeat(np.arange(len(atoms)), [len(atom.weights) for atom in atoms])
        points = np.hstack([atom.points[:3] for atom in atoms]) + self._nuclei[owners].T
        kept = (rho[0] > _MIN_DENSITY) & (abs(rho[0] * weights) > _MIN_CHARGE)
        results = np.zeros((9, len(weights)))
        results[:, kept] = self._evaluate(rho[:, kept], weights[kept], points[:, kept])
        self._terms = []
        for part in np.split(results, np.flatnonzero(np.diff(owners)) + 1, axis=1):
            vxc = np.zeros((len(orbitals), 5, part.shape[1]))
            vxc[:, :4] = part[2:6]
            self._terms.append(PointTerms(part[0].sum(), part[1], vxc))
        xc = super().integrate(orbitals, gradient)
        point_motion_grad = shells.sum_by_atom(owners, results[6:], len(atoms))
        return replace(xc, gradient=xc.gradient + point_motion_grad)

    def _point_terms(self, index: int, rho: Floats) -> PointTerms:
        """Return the terms that `integrate` has already found for one atom."""
        return self._terms[index]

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
        sums = np.zeros((table.shape[1], 6))
        _pair_sums(table, simd.zeros((6, _CHUNK), np.float32), sums)
        sums = sums[: len(charge)]
        potential, d_kappa, d_omega = -1.5 * sums[:, 0], *(1.5 * sums[:, 1:3].T)
        domega_drho = (2 * np.pi / 3 * density - 2 * gap_squared) / omega  # times the density
        de_drho = beta + potential + d_kappa * kappa / 6 + d_omega * domega_drho
        de_dgrad_rho = 2 * charge * d_omega * c * sigma / (omega * density**4) * rho[1:]
        energies = charge * (beta + potential / 2), charge * (beta + potential)
        return np.vstack([*energies, weights * de_drho, de_dgrad_rho, 3 * charge * sums[:, 3:].T])


@kernel
def _pair_sums(table: Any, others: Any, out: Any) -> None:
    """Add to `out`, (n_points, 6), the sum -2/3 Σ' n' Φ and its derivatives at each point.

    They are by -κ, by -ω, and by -2 times x, y and z. `table` has the rows x, y, z, ω, κ and n.
    Each two chunks of points meet once, and `others` collects the sums of the second.
    """
    for first in range(0, table.shape[1], _CHUNK):
        for second in range(first, table.shape[1], _CHUNK):
            others[:] = 0
            for i in range(first, first + _CHUNK):
                phi_sum = d_kappa = d_omega = d_x = d_y = d_z = broadcast(table, 0.0)
                own_x, own_y, own_z = table[0, i], table[1, i], table[2, i]
                own_omega, own_kappa, own_n = table[3, i], table[4, i], table[5, i]
                for k in range(0, _CHUNK, F32_WIDTH):
                    j = second + k
                    x, y = own_x - load(table, (0, j)), own_y - load(table, (1, j))
                    z, omega = own_z - load(table, (2, j)), load(table, (3, j))
                    r_squared, n = x * x + y * y + z * z, load(table, (5, j))
                    g = own_omega * r_squared + own_kappa
                    g_other = omega * r_squared + load(table, (4, j))
                    g_sum = g + g_other
                    phi = 1 / (g * g_other * g_sum)
                    by_g = phi * phi * g_other * (g + g_sum)
                    by_g_other = phi * phi * g * (g_other + g_sum)
                    by_r = by_g * own_omega + by_g_other * omega
                    phi_sum += n * phi
                    d_kappa += n * by_g
                    d_omega += n * by_g * r_squared
                    d_x, d_y, d_z = d_x + n * by_r * x, d_y + n * by_r * y, d_z + n * by_r * z
                    store(others, (0, k), load(others, (0, k)) + own_n * phi)
                    store(others, (1, k), load(others, (1, k)) + own_n * by_g_other)
                    store(others, (2, k), load(others, (2, k)) + own_n * by_g_other * r_squared)
                    store(others, (3, k), load(others, (3, k)) - own_n * by_r * x)
                    store(others, (4, k), load(others, (4, k)) - own_n * by_r * y)
                    store(others, (5, k), load(others, (5, k)) - own_n * by_r * z)
                for row, summed in enumerate((phi_sum, d_kappa, d_omega, d_x, d_y, d_z)):
                    out[i, row] += sum_lanes(summed)
            for k in range(_CHUNK if second > first else 0):
                for row in range(6):
                    out[second + k, row] += others[row, k]
