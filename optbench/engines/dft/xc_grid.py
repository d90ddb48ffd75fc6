"""A molecule's integration grid, cut into blocks of points that each list the AOs reaching them."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from pyscf import gto

from optbench.conformer import Floats, Ints
from optbench.engines.dft import grids, shells
from optbench.engines.dft.ao_values import AoEvaluator
from optbench.engines.dft.becke import BeckeCell
from optbench.engines.dft.core_potentials import atomic_numbers
from optbench.engines.dft.settings import GridSettings
from optbench.engines.dft.shells import Floats32
from optbench.engines.dft.simd import F32_WIDTH

_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class PointBlock:
    """A compact block of one atom's points, and the AOs that are significant there."""

    first: int  # the index of its first point among the atom's points
    points: Floats32
    shells: Ints
    ao_indices: NDArray[np.uint32]
    sizes: Floats  # (n_shells,): roughly what each of the molecule's shells adds here, in Hartree


@dataclass(frozen=True)
class AtomGrid:
    """One atom's grid. Points and nuclei are offsets from that atom, which suits float32."""

    cell: BeckeCell
    nuclei: Floats32
    points: Floats32
    weights: Floats
    blocks: list[PointBlock]

    @property
    def scales(self) -> Floats:
        """The factor that `points[3]` puts on each product of two AO values, (n_points,)."""
        return np.square(self.points[3], dtype=np.float64)


class XcGrid:
    """Atomic grids that are oriented by `axes`, (n_atoms, 3, 3), and the AOs' values on them.

    A shell is left out of a block where it would add less than about `threshold` Hartree.
    """

    def __init__(self, mol: gto.Mole, grid: GridSettings, axes: Floats, threshold: float) -> None:
        self.basis = shells.shells_of(mol)
        self._shell_of_ao = self.basis.shell_of_ao
        self._ao_evaluator = AoEvaluator(self.basis, grids.BLOCK_POINTS)
        self.atoms = list(self._atom_grids(mol, grid, axes, threshold))

    def ao_values(self, atom: AtomGrid, block: PointBlock, components: int) -> Floats32:
        """Return (components, n_ao, n_points), in a buffer that the next call overwrites."""
        shape = (components, len(block.ao_indices), block.points.shape[1])
        return self._ao_evaluator.values(block.points, atom.nuclei, block.shells, shape)

    def screened(self, threshold: float) -> XcGrid:
        """Return the same points with fewer AOs on them, for a higher threshold."""
        grid = copy.copy(self)
        grid.atoms = [
            replace(
                a, blocks=[self._block(b.first, b.points, b.sizes, threshold) for b in a.blocks]
            )
            for a in self.atoms
        ]
        return grid

    def _block(self, first: int, points: Floats32, sizes: Floats, threshold: float) -> PointBlock:
        near = sizes > threshold
        ao_indices = near[self._shell_of_ao].nonzero()[0].astype(np.uint32)
        return PointBlock(first, points, near.nonzero()[0], ao_indices, sizes)

    def _atom_grids(
        self, mol: gto.Mole, grid: GridSettings, axes: Floats, threshold: float
    ) -> Iterator[AtomGrid]:
        """Yield each atom's grid, without the points and AOs that are negligible."""
        basis, positions = self.basis, mol.atom_coords()
        radii = grids.atomic_radii(grid)[atomic_numbers(mol)]
        # An orbital falls off as exp(-decay r), which is slow in an anion with diffuse functions.
        decay = 1.0 if mol.charge < 0 and basis.exponents.min() < 0.1 else 1.5
        for index, symbol in enumerate(mol.elements):
            unrotated, volumes = grids.atom_grid(symbol, grid)
            # Unless each has its own scale, the points of a sphere all round the same way, and
            # their errors add up.
            scales = 1 + np.arange(len(volumes)) * _GOLDEN_RATIO % 1
            points = shells.to_float32(np.vstack([axes[index] @ unrotated, scales]))
            cell = BeckeCell(positions, radii, index)
            becke_weights, nearest = cell.weights(points)
            weights = volumes * becke_weights
            # Roughly the weight times an orbital's amplitude and the potential.
            importance = abs(weights) * np.exp(-decay * nearest) * (1 + 1 / (nearest**2 + 1e-4))
            kept = np.repeat(
                importance.reshape(-1, F32_WIDTH).sum(axis=1) > threshold / 10, F32_WIDTH
            )
            ends = np.cumsum(np.add.reduceat(kept, range(0, len(kept), grids.BLOCK_POINTS)))
            points, importance = points.compress(kept, axis=1), shells.to_float32(importance[kept])
            nuclei, blocks = shells.to_float32(positions - positions[index]), []
            own = basis.atoms == index
            for first, end in zip([0, *ends.tolist()], ends.tolist(), strict=False):
                if end > first:
                    block_points = np.ascontiguousarray(points[:, first:end])
                    sizes = self._ao_evaluator.magnitudes(
                        block_points, nuclei, importance[first:end]
                    )
                    sizes[own] = np.inf
                    blocks.append(self._block(first, block_points, sizes, threshold))
            yield AtomGrid(cell, nuclei, points, weights[kept], blocks)
