"""Numerical integration of the exchange-correlation (XC) functional for a closed shell.

    E_xc = Σ_g w_g ρ_g ε_xc(ρ_g, ∇ρ_g, τ_g),    V_xc = ∂E_xc/∂D

The sum over the points g runs atom by atom, in blocks that each use only the AOs that reach them.
"""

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
from optbench.engines.dft import grids, shells, xc_kernels
from optbench.engines.dft.ao_values import AoEvaluator
from optbench.engines.dft.becke import BeckeCell
from optbench.engines.dft.settings import GridSettings
from optbench.engines.dft.shells import Floats32
from optbench.engines.dft.simd import F32_WIDTH

_GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True)
class XcResult:
    """The XC energy and potential matrix, and the derivatives, which are zero unless asked for."""

    energy: float
    potential: Floats  # (n_ao, n_ao)
    gradient: Floats  # (n_atoms, 3), with grids that follow their atoms but do not rotate
    torques: Floats  # (n_atoms, 3): the derivative by rotating each atom's grid

    def __add__(self, other: XcResult) -> XcResult:
        return XcResult(*(ours + vars(other)[name] for name, ours in vars(self).items()))


@dataclass(frozen=True)
class _PointBlock:
    """A compact block of one atom's points, and the AOs that are significant there."""

    first: int  # the index of its first point among the atom's points
    points: Floats32
    shells: Ints
    ao_indices: NDArray[np.uint32]


@dataclass(frozen=True)
class _AtomGrid:
    """One atom's grid. Points and nuclei are offsets from that atom, which suits float32."""

    cell: BeckeCell
    nuclei: Floats32
    points: Floats32
    weights: Floats
    blocks: list[_PointBlock]

    @property
    def scales(self) -> Floats:
        """The factor that `points[3]` puts on each product of two AO values, (n_points,)."""
        return np.square(self.points[3], dtype=np.float64)


class PointTerms(NamedTuple):
    """The functional's energy on one atom's points, and its derivatives at each point."""

    energy: float
    weight_terms: Floats  # w ∂E/∂w for each point's weight w, (n_points,)
    vxc: Floats  # the derivatives by ρ, ∇ρ and for a meta-GGA τ, (4 or 5, n_points)


class XcQuadrature:
    """Integrates a functional on atomic grids that are oriented by `axes`, (n_atoms, 3, 3).

    A shell is left out of a block where it would add less than about `threshold` Hartree.
    """

    def __init__(
        self, mol: gto.Mole, functional: str, grid: GridSettings, axes: Floats, threshold: float
    ) -> None:
        self.functional = functional
        self._xc_type = libxc.xc_type(functional)
        self._basis = shells.shells_of(mol)
        self._ao_evaluator = AoEvaluator(self._basis, grids.BLOCK_POINTS)
        self._numint = NumInt()
        self.atoms = list(self._atom_grids(mol, grid, axes, threshold))

    def integrate(self, density: Floats, gradient: bool = False) -> XcResult:
        """Return E_xc, V_xc and optionally the gradient, for a density matrix (n_ao, n_ao)."""
        density32, half_potential = shells.to_float32(density), np.zeros_like(density)
        energy, atom_of = 0.0, self._basis.atoms[self._basis.shell_of_ao]
        nuclear_grad, torques = np.zeros((2, len(self.atoms), 3))
        for index, atom in enumerate(self.atoms):
            terms, kept = self.point_terms(index, density32, keep=gradient)
            energy += terms.energy
            vxc = terms.vxc / atom.scales
            vxc[0] /= 2
            vxc[4:] /= 4
            point_grad, ao_grad = np.zeros_like(atom.points[:3]), np.zeros((3, len(density)))
            vxc32 = shells.to_float32(vxc, 1e-16)
            for block, saved in zip(atom.blocks, kept, strict=True):
                self._accumulate_block(
                    atom, block, vxc32, half_potential, saved and (*saved, point_grad, ao_grad)
                )
            if gradient:
                part = atom.cell.gradient(
                    atom.points, shells.to_float32(terms.weight_terms), point_grad
                )
                part -= shells.sum_by_atom(atom_of, ao_grad, len(part))
                part[index] -= part.sum(axis=0)  # moving all the atoms together changes nothing
                nuclear_grad += part
                torques[index] = np.cross(atom.points[:3].T, point_grad.T).sum(
                    axis=0, dtype=np.float64
                )
        potential = half_potential + half_potential.T
        energy += np.vdot(potential, density - density32)  # undoes rounding D, to first order
        return XcResult(float(energy), potential, nuclear_grad, torques)

    def densities(self, atom: _AtomGrid, density: Floats32, keep: bool) -> tuple[Floats, list[Any]]:
        """Return ρ, ∇ρ and for a meta-GGA τ on an atom's points, (4 or 5, n_points).

        The second result has an entry for each block: with `keep`, its part of D and Dφ, which the
        gradient needs, and otherwise an empty tuple.
        """
        rho = np.empty((5 if self._xc_type == "MGGA" else 4, len(atom.weights)), np.float32)
        kept = []
        for block in atom.blocks:
            ao = self._values(atom, block, 4)
            block_density = np.empty((len(block.ao_indices),) * 2, np.float32)
            xc_kernels.take_submatrix(density, block.ao_indices, block_density)
            dm_ao = block_density @ ao[: 4 if len(rho) > 4 else 1]
            xc_kernels.density(ao, dm_ao[0], rho, block.first)
            if len(rho) > 4:
                xc_kernels.tau(ao, dm_ao[1:], rho, block.first)
            kept.append((block_density, dm_ao) if keep else ())
        return rho / atom.scales, kept

    def point_terms(
        self, index: int, density: Floats32, keep: bool
    ) -> tuple[PointTerms, list[Any]]:
        """Return the functional's terms on one atom's points, and the blocks of `densities`."""
        rho, kept = self.densities(self.atoms[index], density, keep)
        weights, variables = self.atoms[index].weights, rho[0] if self._xc_type == "LDA" else rho
        exc, derivatives = self._numint.eval_xc_eff(
            self.functional, variables, 1, xctype=self._xc_type
        )[:2]
        vxc = np.zeros_like(rho)
        vxc[: len(derivatives)] = derivatives * weights
        energies = exc * rho[0] * weights
        return PointTerms(energies.sum(), energies, vxc), kept

    def _accumulate_block(
        self,
        atom: _AtomGrid,
        block: _PointBlock,
        vxc: Floats32,
        half_potential: Floats,
        for_gradient: Any,
    ) -> None:
        """Add a block's part to `half_potential`, which with its transpose sums to V_xc.

        `for_gradient` is empty, or holds the block's D and Dφ and the two arrays that its gradient
        terms are added to.
        """
        ao = self._values(atom, block, 10 if for_gradient else 4)
        v_ao = np.empty_like(ao[0])
        xc_kernels.apply_potential(ao, vxc, block.first, v_ao)
        block_potential = ao[0] @ v_ao.T
        for derivatives in ao[1:4] if len(vxc) > 4 else ():
            block_potential += (
                derivatives * vxc[4, block.first :][: derivatives.shape[1]]
            ) @ derivatives.T
        xc_kernels.add_submatrix(block_potential, block.ao_indices, half_potential)
        if for_gradient:
            block_density, dm_ao, point_grad, ao_grad = for_gradient
            block_grad = np.empty((3, len(block_density)))
            dm_v_ao = block_density @ v_ao
            first = block.first
            xc_kernels.gradient_terms(ao, dm_ao[0], dm_v_ao, vxc, first, point_grad, block_grad)
            if len(vxc) > 4:
                xc_kernels.tau_gradient_terms(ao, dm_ao[1:], vxc, first, point_grad, block_grad)
            ao_grad[:, block.ao_indices] += block_grad

    def _values(self, atom: _AtomGrid, block: _PointBlock, components: int) -> Floats32:
        shape = (components, len(block.ao_indices), block.points.shape[1])
        return self._ao_evaluator.values(block.points, atom.nuclei, block.shells, shape)

    def _atom_grids(
        self, mol: gto.Mole, grid: GridSettings, axes: Floats, threshold: float
    ) -> Iterator[_AtomGrid]:
        """Yield each atom's grid, without the points and AOs that are negligible."""
        basis, positions = self._basis, mol.atom_coords()
        radii, shell_of = grids.atomic_radii(grid)[mol.atom_charges()], basis.shell_of_ao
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
            importance = abs(weights) * np.exp(-1.5 * nearest) * (1 + 1 / (nearest**2 + 1e-4))
            kept = np.repeat(
                importance.reshape(-1, F32_WIDTH).sum(axis=1) > threshold / 10, F32_WIDTH
            )
            ends = np.cumsum(np.add.reduceat(kept, range(0, len(kept), grids.BLOCK_POINTS)))
            points, importance = points.compress(kept, axis=1), shells.to_float32(importance[kept])
            nuclei, blocks = shells.to_float32(positions - positions[index]), []
            for first, end in zip([0, *ends.tolist()], ends.tolist(), strict=False):
                if end > first:
                    block_points = np.ascontiguousarray(points[:, first:end])
                    near = (
                        self._ao_evaluator.magnitudes(block_points, nuclei, importance[first:end])
                        > threshold
                    )
                    near |= basis.atoms == index
                    ao_indices = np.flatnonzero(near[shell_of]).astype(np.uint32)
                    blocks.append(
                        _PointBlock(first, block_points, np.flatnonzero(near), ao_indices)
                    )
            yield _AtomGrid(cell, nuclei, points, weights[kept], blocks)
