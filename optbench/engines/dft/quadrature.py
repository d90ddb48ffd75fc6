"""The exchange-correlation integral of a closed shell, atom by atom and in blocks of points."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyscf import gto
from pyscf.dft import libxc
from pyscf.dft.numint import NumInt

from optbench.conformer import Floats, Ints
from optbench.engines.dft import contractions, grids, shells
from optbench.engines.dft.cells import Cell
from optbench.engines.dft.functions import Functions
from optbench.engines.dft.lanes import SINGLES
from optbench.engines.dft.settings import Grid
from optbench.engines.dft.shells import Singles

_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class Integral:
    """The functional's energy and potential matrix, and if asked for, its derivatives."""

    energy: float
    potential: Floats
    gradient: Floats  # (atoms, 3), with grids that follow their atoms and do not turn
    torques: Floats  # (atoms, 3): the derivative by turning each atom's grid

    def __add__(self, other: Integral) -> Integral:
        return Integral(*(ours + vars(other)[name] for name, ours in vars(self).items()))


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

    @property
    def scales(self) -> Floats:
        """The factor on each product of two functions' values."""
        return np.square(self.points[3], dtype=np.float64)


class Terms(NamedTuple):
    """What a functional makes of one atom's points."""

    energy: float
    by_weight: Floats  # each point's weight times the energy's derivative by it
    field: Floats  # the derivatives by ρ, ∇ρ and perhaps τ, (4 or 5, points)


class Quadrature:
    """A functional on a grid whose atoms have their own `axes`, (atoms, 3, 3).

    A shell is left out of a block where it would add less than about `threshold` Hartree.
    """

    def __init__(
        self, mol: gto.Mole, functional: str, grid: Grid, axes: Floats, threshold: float
    ) -> None:
        self.functional = functional
        self._rung = libxc.xc_type(functional)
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
            rho, kept = self.densities(atom, rounded, keep=gradient)
            terms = self.terms(number, rho)
            energy += terms.energy
            field = terms.field / atom.scales
            field[0] /= 2
            field[4:] /= 4
            by_point, pulls = np.zeros_like(atom.points[:3]), np.zeros((3, len(density)))
            single = shells.single(field, 1e-16)
            for block, saved in zip(atom.blocks, kept, strict=True):
                self._act(atom, block, single, half, saved and (*saved, by_point, pulls))
            if gradient:
                part = atom.cell.gradient(atom.points, shells.single(terms.by_weight), by_point)
                part -= shells.sum_by_atom(atom_of, pulls, len(part))
                part[number] -= part.sum(axis=0)  # moving all the atoms together changes nothing
                slope += part
                torques[number] = np.cross(atom.points[:3].T, by_point.T).sum(
                    axis=0, dtype=np.float64
                )
        potential = half + half.T
        energy += np.vdot(potential, density - rounded)  # what rounding the density matrix lost
        return Integral(float(energy), potential, slope, torques)

    def densities(self, atom: _Atom, density: Singles, keep: bool) -> tuple[Floats, list[Any]]:
        """Return ρ, ∇ρ and perhaps τ on an atom's points, and if asked, each block's products."""
        rho, kept = np.empty((4 + (self._rung == "MGGA"), len(atom.weights)), np.float32), []
        for block in atom.blocks:
            values = self._values(atom, block, 4)
            local = np.empty((len(block.functions),) * 2, np.float32)
            contractions.take_square(density, block.functions, local)
            contracted = local @ values[: 4 if len(rho) > 4 else 1]
            contractions.density(values, contracted[0], rho, block.first)
            if len(rho) > 4:
                contractions.kinetic_density(values, contracted[1:], rho, block.first)
            kept.append((local, contracted) if keep else ())
        return rho / atom.scales, kept

    def terms(self, number: int, rho: Floats) -> Terms:
        """Evaluate the functional on one atom's points."""
        weights, used = self.atoms[number].weights, rho[0] if self._rung == "LDA" else rho
        per_electron, slopes = self._numint.eval_xc_eff(
            self.functional, used, 1, xctype=self._rung
        )[:2]
        field = np.zeros_like(rho)
        field[: len(slopes)] = slopes * weights
        energies = per_electron * rho[0] * weights
        return Terms(energies.sum(), energies, field)

    def _act(self, atom: _Atom, block: _Block, field: Singles, half: Floats, more: Any) -> None:
        """Add a block's part of the potential to `half`, and its pulls to the last of `more`."""
        values = self._values(atom, block, 10 if more else 4)
        weighted = np.empty_like(values[0])
        contractions.weigh(values, field, block.first, weighted)
        square = values[0] @ weighted.T
        for slopes in values[1:4] if len(field) > 4 else ():
            square += (slopes * field[4, block.first :][: slopes.shape[1]]) @ slopes.T
        contractions.add_square(square, block.functions, half)
        if more:
            local, contracted, by_point, pulls = more
            own, acted, first = np.empty((3, len(local))), local @ weighted, block.first
            contractions.pulls(values, contracted[0], acted, field, first, by_point, own)
            if len(field) > 4:
                contractions.kinetic_pulls(values, contracted[1:], field, first, by_point, own)
            pulls[:, block.functions] += own

    def _values(self, atom: _Atom, block: _Block, components: int) -> Singles:
        shape = (components, len(block.functions), block.points.shape[1])
        return self._functions.values(block.points, atom.nuclei, block.shells, shape)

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
