"""The exchange-correlation integral of a closed shell, atom by atom and in blocks of points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from pyscf import gto
from pyscf.dft.numint import NumInt

from optbench.conformer import Floats, Ints
from optbench.engines.dft import contractions, grids, shells
from optbench.engines.dft.cells import Cell
from optbench.engines.dft.functions import Functions
from optbench.engines.dft.lanes import SINGLES
from optbench.engines.dft.methods import Grid
from optbench.engines.dft.shells import Singles

_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Integral:
    """The functional's energy and potential matrix, and if asked for, its derivatives."""

    energy: float
    potential: Floats
    gradient: Floats  # (atoms, 3), with grids that follow their atoms and do not turn
    torques: Floats  # (atoms, 3): the derivative by turning each atom's grid


@dataclass(frozen=True)
class _Block:
    """Nearby points of one atom, and the basis functions that matter there."""

    first: int  # among the atom's points
    points: Singles
    shells: Ints
    functions: NDArray[np.uint32]


@dataclass(frozen=True)
class _Atom:
    """One atom's points. They and the nuclei are offsets from it, which suits float32."""

    cell: Cell
    nuclei: Singles
    points: Singles
    weights: Floats
    blocks: list[_Block]


class Quadrature:
    """A functional on a grid whose atoms have their own `axes`, (atoms, 3, 3).

    A shell is left out of a block where it would add less than about `threshold` Hartree.
    """

    def __init__(
        self, mol: gto.Mole, functional: str, grid: Grid, axes: Floats, threshold: float
    ) -> None:
        self.functional = functional
        self._basis = shells.shells_of(mol)
        self._functions = Functions(self._basis, grids.BLOCK_POINTS)
        self._numint = NumInt()
        self.atoms = list(self._atoms(mol, grid, axes, threshold))

    def integrate(self, density: Floats, gradient: bool = False) -> Integral:
        """Evaluate the functional for a density matrix."""
        rounded, half = shells.single(density), np.zeros_like(density)
        energy, atom_of = 0.0, self._basis.atoms[self._basis.of_function]
        slope, torques = np.zeros((2, len(self.atoms), 3))
        for number, atom in enumerate(self.atoms):
            rho, kept = np.empty((4, len(atom.weights)), np.float32), []
            for block in atom.blocks:
                values = self._values(atom, block, 4)
                local = np.empty((len(block.functions),) * 2, np.float32)
                contractions.take_square(rounded, block.functions, local)
                contracted = local @ values[0]
                contractions.density(values, contracted, rho, block.first)
                kept.append((local, contracted) if gradient else ())
            energies, field = self._functional(rho, atom)
            energy += energies.sum()
            by_point, pulls = np.zeros_like(atom.points[:3]), np.zeros((3, len(density)))
            for block, saved in zip(atom.blocks, kept, strict=True):
                values = self._values(atom, block, 10 if gradient else 4)
                weighted = np.empty_like(values[0])
                contractions.weigh(values, field, block.first, weighted)
                contractions.add_square(values[0] @ weighted.T, block.functions, half)
                if saved:
                    local, contracted = saved
                    own = np.empty((3, len(local)))
                    acted = local @ weighted
                    contractions.pulls(values, contracted, acted, field, block.first, by_point, own)
                    pulls[:, block.functions] += own
            if gradient:
                part = atom.cell.gradient(atom.points, shells.single(energies), by_point)
                part -= shells.sum_by_atom(atom_of, pulls, len(part))
                part[number] -= part.sum(axis=0)  # moving all the atoms together changes nothing
                slope += part
                torques[number] = np.cross(atom.points[:3].T, by_point.T).sum(
                    axis=0, dtype=np.float64
                )
        potential = half + half.T
        energy += np.vdot(potential, density - rounded)  # what rounding the density matrix lost
        return Integral(float(energy), potential, slope, torques)

    def _values(self, atom: _Atom, block: _Block, components: int) -> Singles:
        shape = (components, len(block.functions), block.points.shape[1])
        return self._functions.values(block.points, atom.nuclei, block.shells, shape)

    def _functional(self, scaled: Singles, atom: _Atom) -> tuple[Floats, Singles]:
        """Return each point's energy, and its derivatives (4, points) by 2ρ and by ∇ρ."""
        weights, scales = atom.weights, np.square(atom.points[3], dtype=np.float64)
        rho = scaled / scales
        per_electron, field = self._numint.eval_xc_eff(self.functional, rho, 1, xctype="GGA")[:2]
        field = field * (weights / scales)
        field[0] /= 2
        return per_electron * rho[0] * weights, shells.single(field, 1e-16)

    def _atoms(self, mol: gto.Mole, grid: Grid, axes: Floats, threshold: float) -> Iterator[_Atom]:
        basis, positions = self._basis, mol.atom_coords()
        radii, shell_of = grids.atomic_radii(grid)[mol.atom_charges()], basis.of_function
        for number, symbol in enumerate(mol.elements):
            upright, volumes = grids.atom_grid(symbol, grid)
            # Unless each has its own scale, the points of a sphere all round the same way, and
            # their errors add up.
            scales = 1 + np.arange(len(volumes)) * _GOLDEN_RATIO % 1
            points = shells.single(np.vstack([axes[number] @ upright, scales]))
            cell = Cell(positions, radii, number)
            shares, nearest = cell.shares(points)
            weights = volumes * shares
            # Roughly the weight times an orbital's amplitude and the potential.
            matter = abs(weights) * np.exp(-1.5 * nearest) * (1 + 1 / (nearest**2 + 1e-4))
            kept = np.repeat(matter.reshape(-1, SINGLES).sum(axis=1) > threshold / 10, SINGLES)
            ends = np.cumsum(np.add.reduceat(kept, range(0, len(kept), grids.BLOCK_POINTS)))
            points, matter = points.compress(kept, axis=1), shells.single(matter[kept])
            nuclei, blocks = shells.single(positions - positions[number]), []
            for first, end in zip([0, *ends.tolist()], ends.tolist(), strict=False):
                if end > first:
                    own = np.ascontiguousarray(points[:, first:end])
                    near = self._functions.sizes(own, nuclei, matter[first:end]) > threshold
                    near |= basis.atoms == number
                    functions = np.flatnonzero(near[shell_of]).astype(np.uint32)
                    blocks.append(_Block(first, own, np.flatnonzero(near), functions))
            yield _Atom(cell, nuclei, points, weights[kept], blocks)
