"""Numerical integration of the exchange-correlation (XC) functional.

    E_xc = Σ_g w_g ρ_g ε_xc(ρ_g, ∇ρ_g, τ_g),    V_xc = ∂E_xc/∂D

The sum over the points g runs atom by atom, in blocks that each use only the AOs that reach them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from pyscf import gto
from pyscf.dft import libxc
from pyscf.dft.numint import NumInt

from optbench.conformer import Floats
from optbench.engines.dft import shells, xc_kernels
from optbench.engines.dft.spins import Orbitals, occupation
from optbench.engines.dft.xc_forms import GradientSums, MatrixForm, OrbitalForm
from optbench.engines.dft.xc_grid import AtomGrid, XcGrid
from optbench.engines.dft.xc_table import interpolate, potential_table

_LARGE_BASIS = 9  # AOs for each occupied orbital, beyond which the orbital form is the cheaper


@dataclass(frozen=True)
class XcResult:
    """The XC energy and potential, and the derivatives, which are zero unless asked for."""

    energy: float
    applied: Orbitals  # V_xc C
    potentials: Floats | None  # V_xc, (n_spins, n_ao, n_ao), where the matrix form found it
    gradient: Floats  # (n_atoms, 3), with grids that follow their atoms but do not rotate
    torques: Floats  # (n_atoms, 3): the derivative by rotating each atom's grid

    def __add__(self, other: XcResult) -> XcResult:
        ours, theirs = self.potentials, other.potentials
        return XcResult(
            self.energy + other.energy,
            [a + b for a, b in zip(self.applied, other.applied, strict=True)],
            None if ours is None or theirs is None else ours + theirs,
            self.gradient + other.gradient,
            self.torques + other.torques,
        )


class PointTerms(NamedTuple):
    """The functional's energy on one atom's points, and its derivatives at each point."""

    energy: float
    weight_terms: Floats  # w ∂E/∂w for each point's weight w, (n_points,)
    vxc: Floats  # the derivatives by ρ, ∇ρ and τ, (n_spins, 5, n_points)


class XcQuadrature:
    """Integrates one of libxc's functionals on a grid.

    With `potential_only`, a closed shell's GGA is interpolated and has no energy.
    """

    def __init__(
        self, mol: gto.Mole, functional: str, grid: XcGrid, *, potential_only: bool = False
    ) -> None:
        self.functional, self.grid = functional, grid
        self._xc_type = libxc.xc_type(functional)
        self._interpolates = potential_only and self._xc_type == "GGA" and not mol.spin
        self._numint = NumInt()
        by_orbitals = self._xc_type == "MGGA" or mol.nao > _LARGE_BASIS * max(mol.nelec)
        self._form = OrbitalForm if by_orbitals else MatrixForm

    def integrate(self, orbitals: Orbitals, gradient: bool = False) -> XcResult:
        """Return E_xc, its potential and optionally its gradient."""
        forms, basis, energy = self._forms(orbitals), self.grid.basis, 0.0
        atom_of = basis.atoms[basis.shell_of_ao]
        nuclear_grad, torques = np.zeros((2, len(self.grid.atoms), 3))
        for index, atom in enumerate(self.grid.atoms):
            if self._interpolates:
                self._add_interpolated(atom, forms[0])
                energy = np.nan
                continue
            rho, kept = self._densities(atom, forms, gradient or self._form is OrbitalForm)
            terms = self._point_terms(index, rho)
            energy += terms.energy
            vxc = terms.vxc / atom.scales
            vxc[:, ::4] /= 2
            vxc32 = shells.to_float32(vxc, 1e-16)
            sums = None
            if gradient:
                sums = GradientSums(np.zeros_like(atom.points[:3]), np.zeros((3, len(atom_of))))
            for block, block_kept in zip(atom.blocks, kept, strict=True):
                ao = self.grid.ao_values(atom, block, 10 if gradient else 4)
                for form, spin_vxc, spin_kept in zip(forms, vxc32, block_kept, strict=True):
                    form.accumulate(ao, block, spin_vxc, spin_kept, sums)
            if sums:
                weight_terms = shells.to_float32(terms.weight_terms)
                part = atom.cell.gradient(atom.points, weight_terms, sums.points)
                part -= shells.sum_by_atom(atom_of, sums.aos, len(part))
                part[index] -= part.sum(axis=0)  # moving all the atoms together changes nothing
                nuclear_grad += part
                torques[index] = np.cross(atom.points[:3].T, sums.points.T).sum(axis=0, dtype=float)
        roundings, applied, matrices = zip(*(form.finish() for form in forms), strict=True)
        return XcResult(
            float(energy + sum(roundings)),
            [part / np.sqrt(occupation(orbitals)) for part in applied],
            None if matrices[0] is None else np.array(matrices),
            nuclear_grad,
            torques,
        )

    def _forms(self, orbitals: Orbitals) -> list[MatrixForm | OrbitalForm]:
        return [self._form(np.sqrt(occupation(orbitals)) * part) for part in orbitals]

    def _add_interpolated(self, atom: AtomGrid, form: MatrixForm | OrbitalForm) -> None:
        """Add one atom's potential. A table is cheap to call, so each block's AOs serve twice."""
        rho, vxc = np.zeros((2, 5, len(atom.weights)), np.float32)
        table, scales = potential_table(self.functional), atom.scales
        for block in atom.blocks:
            ao = self.grid.ao_values(atom, block, 4)
            kept = form.density(ao, block, rho)
            interpolate(table, rho, scales, atom.weights, block.first, ao.shape[2], vxc)
            form.accumulate(ao, block, vxc, kept, None)

    def _densities(
        self, atom: AtomGrid, forms: list[MatrixForm | OrbitalForm], keep: bool
    ) -> tuple[Floats, list[list[Any]]]:
        """Return ρ, ∇ρ and τ on an atom's points, (n_spins, 5, n_points).

        With `keep`, the second result holds what each form returned for each block.
        """
        rho, kept = np.zeros((len(forms), 5, len(atom.weights)), np.float32), []
        for block in atom.blocks:
            ao = self.grid.ao_values(atom, block, 4)
            found = [form.density(ao, block, part) for form, part in zip(forms, rho, strict=True)]
            kept.append(found if keep else [None] * len(forms))
        return rho / atom.scales, kept

    def _point_terms(self, index: int, rho: Floats) -> PointTerms:
        """Return the functional's terms on one atom's points."""
        weights, spin = self.grid.atoms[index].weights, len(rho) - 1
        vxc = np.zeros_like(rho)
        variables = rho[:, 0] if self._xc_type == "LDA" else rho[:, : 4 + (self._xc_type == "MGGA")]
        exc, derivatives = self._numint.eval_xc_eff(
            self.functional, variables if spin else variables[0], 1, xctype=self._xc_type, spin=spin
        )[:2]
        derivatives = derivatives.reshape(len(rho), -1, len(weights))
        vxc[:, : derivatives.shape[1]] = derivatives * weights
        energies = exc * rho[:, 0].sum(axis=0) * weights
        return PointTerms(energies.sum(), energies, vxc)


def slater_potential(grid: XcGrid, orbitals: Floats) -> Floats:
    """Return the matrix of local exchange, -(6ρ/π)^⅓, for the density ρ of one spin's orbitals."""
    orbitals32, matrix = shells.to_float32(orbitals), np.zeros((len(orbitals),) * 2)
    for atom in grid.atoms:
        # Both the AOs' products and ρ carry the points' scales.
        factors = (abs(atom.weights) * np.cbrt(6 / np.pi / atom.scales**4)).astype(np.float32)
        for block in atom.blocks:
            ao = grid.ao_values(atom, block, 1)[0]
            rho = np.square(orbitals32[block.ao_indices].T @ ao).sum(axis=0)
            ao *= np.sqrt(np.cbrt(rho) * factors[block.first :][: len(rho)])
            xc_kernels.add_submatrix(ao @ ao.T, block.ao_indices, matrix)
    return -matrix
