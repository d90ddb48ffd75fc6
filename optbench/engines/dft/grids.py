"""Psi4's integration grid, rebuilt with PySCF's routines.

At 75 x 302 points the quadrature error exceeds 0.1 kcal/mol for bromine, and reference energies
contain it. So the grid has Psi4's radial scale, cell sizes and orientation, and the error cancels.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.dft import gen_grid, radi

from optbench.conformer import Floats, Ints
from optbench.engines.dft.dispersion import RADII
from optbench.engines.dft.frames import principal_frame
from optbench.engines.dft.settings import GridSettings
from optbench.engines.dft.simd import F32_WIDTH

BLOCK_POINTS = 16 * 15  # few enough for the functions on them to stay in the processor's cache
# Near a nucleus the density is almost spherical: (radius in Bohr, fraction of the angular points).
_INNER_SPHERES = ((0.1, 0.08), (0.3, 0.16), (0.55, 0.36), (0.8, 0.64))
_LEBEDEV = np.array([14, 26, 38, 50, 86, 110, 146, 170, 194, 302, 350, 434, 590, 770, 974, 1202])


class Psi4Grids(gen_grid.Grids):
    """Treutler-Ahlrichs atomic grids, aligned with the principal axes of the nuclear charge."""

    def __init__(self, mol: gto.Mole, grid: GridSettings) -> None:
        super().__init__(mol)
        self.atom_grid = (grid.radial, grid.angular)
        self.atomic_radii = atomic_radii(grid)
        self.radi_method = functools.partial(_radial, self.atomic_radii)
        self.prune = _angular_points
        self.radii_adjust = radi.treutler_atomic_radii_adjust

    def gen_atomic_grids(self, mol: gto.Mole, *args: Any, **kwargs: Any) -> dict[str, Any]:
        axes = principal_frame(mol)[-1]
        unrotated = super().gen_atomic_grids(mol, *args, **kwargs)
        return {symbol: (points @ axes.T, volume) for symbol, (points, volume) in unrotated.items()}


def atomic_radii(grid: GridSettings) -> Floats:
    """Return the radii in Bohr that scale the atoms' grids and cells, by atomic number."""
    if grid.radii == "psi4-1.3":
        return RADII  # Grimme's, with Å read as Bohr
    slater = radi.BRAGG_RADII[: len(RADII)].round(3)
    slater[[2, 10, 18, 36, 54]] = 0.661, 0.9, 1.89, 2.173, 2.646  # Slater gave no noble gases
    return slater


@functools.cache
def atom_grid(symbol: str, grid: GridSettings) -> tuple[Floats, Floats]:
    """Return an atom's points (3, n_points) in Bohr and their quadrature weights (n_points,).

    Each run of `BLOCK_POINTS` is compact in space, and so is each run of 16. Points of zero weight
    pad the last run.
    """
    atom = gto.M(atom=[(symbol, (0, 0, 0))], basis={symbol: [[0, [1, 1]]]}, spin=None, verbose=0)
    grids = Psi4Grids(atom, grid)
    points, volumes = gen_grid.gen_atomic_grids(
        atom, grids.atom_grid, grids.radi_method, prune=grids.prune
    )[symbol]
    padding = -len(points) % F32_WIDTH
    points, volumes = np.vstack([points, points[:padding]]), np.append(volumes, np.zeros(padding))
    order = _spatial_order(points)
    return np.ascontiguousarray(points[order].T), volumes[order]


def _spatial_order(points: Floats) -> Ints:
    """Return an order that keeps near points together, by bisecting them as a k-d tree does."""
    # The distance from the nucleus is a fourth coordinate, as outer points need fewer functions.
    coordinates = np.column_stack([points, 2 * np.linalg.norm(points, axis=1)]).round(9)
    order, edges = np.arange(len(points)), np.array([0, len(points)])
    while (sizes := np.diff(edges)).max() > F32_WIDTH:
        ordered, part = coordinates[order], np.repeat(np.arange(len(sizes)), sizes)
        sums, squares = (np.add.reduceat(terms, edges[:-1]) for terms in (ordered, ordered**2))
        longest = (squares - sums**2 / sizes[:, None]).round(6).argmax(axis=1)
        order = order[np.lexsort((ordered[np.arange(len(ordered)), longest[part]], part))]
        units = np.where(sizes > BLOCK_POINTS, BLOCK_POINTS, F32_WIDTH)
        edges = np.union1d(edges, edges[:-1] + -(-sizes // units) // 2 * units)
    return order


def _radial(scales: Floats, points: int, number: int, *_: Any, **__: Any) -> tuple[Floats, Floats]:
    """Return the radii and weights of Treutler's M4 radial grid, scaled for an element."""
    radii, weights = radi.treutler_ahlrichs(points, 0)  # element 0 has a scale of one
    return radii * scales[number], weights * scales[number]


def _angular_points(_number: int, radii: Floats, max_points: int) -> Ints:
    """Return the number of Lebedev points at each radius, which is pruned near the nucleus."""
    limits, fractions = np.array(_INNER_SPHERES).T
    wanted = max_points * np.append(fractions, 1.0)[np.searchsorted(limits, radii)]
    return _LEBEDEV[np.searchsorted(_LEBEDEV, wanted)]
