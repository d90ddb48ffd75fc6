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
_LEAST_DENSITY = float(np.exp(_LEAST_LOG))
_TINY = 1e-16  # products of smaller values would be slow denormals
_FERMI = 2 * (3 * np.pi**2) ** (1 / 3)


@functools.cache
def potential_table(functional: str) -> Floats:
    """Return both derivatives at each density and gradient, (n_densities, n_gradients, 2)."""
    density = np.exp(_LEAST_LOG + _LOG_STEP * np.arange(_N_DENSITIES))[:, None]
    fraction = np.linspace(0, 1, _N_GRADIENTS).clip(1e-6, 1 - 1e-3)
    rho = np.zeros((4, _N_DENSITIES, _N_GRADIENTS))
    rho[0], rho[1] = density, _FERMI * density ** (4 / 3) * fraction / (1 - fraction)
    by_rho, by_sigma = libxc.eval_xc(functional, rho.reshape(4, -1))[1][:2]
    columns = by_rho / np.cbrt(rho[0].ravel()), 2 * by_sigma * rho[1].ravel()
    return np.nan_to_num(np.stack(columns, axis=1)).reshape(_N_DENSITIES, _N_GRADIENTS, 2)


@kernel
def interpolate(
    table: Any, rho: Any, scales: Any, weights: Any, first: int, count: int, vxc: Any
) -> None:
    """Write `vxc`, as `xc_kernels` defines it, on `count` points, by bilinear interpolation.

    `rho` holds ρ and ∇ρ times the points' `scales`, and `vxc` is divided by them.
    """
    for point in range(first, first + count):
        unscale = 1 / scales[point]
        density = max(rho[0, point] * unscale, _LEAST_DENSITY)
        x, y, z = rho[1, point] * unscale, rho[2, point] * unscale, rho[3, point] * unscale
        slope, log = np.sqrt(x * x + y * y + z * z) + 1e-30, np.log(density)
        cube_root = np.exp(log / 3)
        u = (log - _LEAST_LOG) / _LOG_STEP
        v = slope / (slope + _FERMI * density * cube_root) * (_N_GRADIENTS - 1)
        i, j = max(0, min(int(u), _N_DENSITIES - 2)), max(0, min(int(v), _N_GRADIENTS - 2))
        weight = weights[point] * unscale
        by_density = weight * _bilinear(table, i, j, u - i, v - j, 0) * cube_root / 2
        by_slope = weight * _bilinear(table, i, j, u - i, v - j, 1) / slope
        for k, value in enumerate((by_density, by_slope * x, by_slope * y, by_slope * z)):
            vxc[k, point] = value if abs(value) > _TINY else 0.0


@kernel
def _bilinear(table: Any, i: int, j: int, u: float, v: float, column: int) -> float:
    low = table[i, j, column] + v * (table[i, j + 1, column] - table[i, j, column])
    high = table[i + 1, j, column] + v * (table[i + 1, j + 1, column] - table[i + 1, j, column])
    return low + u * (high - low)
