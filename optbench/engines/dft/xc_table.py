"""A closed-shell GGA's potential by interpolation, where libxc would be the slowest stage.

The table holds ∂e/∂ρ / ρ^⅓ and ∂e/∂|∇ρ|, for the energy density e. Its axes are ln ρ and
s / (1 + s), with the reduced gradient s = |∇ρ| / (2 (3π²)^⅓ ρ^(4/3)). Its error, about 1e-5 of the
potential, affects only how fast an SCF converges: no energy or force comes from it.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from pyscf.dft import libxc

from optbench.conformer import Floats
from optbench.engines.dft.simd import kernel

_LEAST_LOG, _LOG_STEP, _N_DENSITIES = -23.0, 0.125, 320  # ρ from 1e-10 to 2e7
_N_GRADIENTS = 160
_FERMI = 2 * (3 * np.pi**2) ** (1 / 3)


def interpolated_potential(functional: str, rho: Floats) -> Floats:
    """Return the derivatives of e by ρ and ∇ρ, given those, both (4, n_points)."""
    density = np.maximum(rho[0], np.exp(_LEAST_LOG)).astype(np.float32)
    out = np.empty((4, len(density)))
    _interpolate(_table(functional), rho, np.log(density), np.cbrt(density), out)
    return out


@functools.cache
def _table(functional: str) -> Floats:
    """Return both derivatives at each density and gradient, (n_densities, n_gradients, 2)."""
    density = np.exp(_LEAST_LOG + _LOG_STEP * np.arange(_N_DENSITIES))[:, None]
    fraction = np.linspace(0, 1, _N_GRADIENTS).clip(1e-6, 1 - 1e-3)
    rho = np.zeros((4, _N_DENSITIES, _N_GRADIENTS))
    rho[0], rho[1] = density, _FERMI * density ** (4 / 3) * fraction / (1 - fraction)
    by_rho, by_sigma = libxc.eval_xc(functional, rho.reshape(4, -1))[1][:2]
    columns = by_rho / np.cbrt(rho[0].ravel()), 2 * by_sigma * rho[1].ravel()
    return np.nan_to_num(np.stack(columns, axis=1)).reshape(_N_DENSITIES, _N_GRADIENTS, 2)


@kernel
def _interpolate(table: Any, rho: Any, logs: Any, cube_roots: Any, out: Any) -> None:
    """Write the derivatives at each point, by bilinear interpolation."""
    for point in range(len(logs)):
        slope = np.sqrt(rho[1, point] ** 2 + rho[2, point] ** 2 + rho[3, point] ** 2) + 1e-30
        u = (logs[point] - _LEAST_LOG) / _LOG_STEP
        v = slope / (slope + _FERMI * cube_roots[point] ** 4) * (_N_GRADIENTS - 1)
        i, j = max(0, min(int(u), _N_DENSITIES - 2)), max(0, min(int(v), _N_GRADIENTS - 2))
        for k in range(2):
            low = table[i, j, k] + (v - j) * (table[i, j + 1, k] - table[i, j, k])
            high = table[i + 1, j, k] + (v - j) * (table[i + 1, j + 1, k] - table[i + 1, j, k])
            out[k, point] = low + (u - i) * (high - low)
        out[0, point] *= cube_roots[point]
        by_slope = out[1, point] / slope
        for k in range(1, 4):
            out[k, point] = by_slope * rho[k, point]
