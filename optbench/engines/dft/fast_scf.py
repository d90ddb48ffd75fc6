"""The fast SCF for closed shells: iterate on a cheap model, and evaluate its orbitals exactly.

- Converge the model Fock matrix of `fock_model`.
- Evaluate the energy and F C with the full grid and all auxiliary functions.
- Add the model's error in F C to the model, as a fixed correction ΔF.
- Converge the corrected model, which leads towards the exact solution. The energy change is of
  second order, and is estimated by the trapezoidal rule as ½ Tr[(D' - D)(F + F')].

The last three steps repeat until that change is small or, for forces, until an exact evaluation
finds the orbitals converged. The orbitals and ΔF are reused at the next geometry.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyscf import gto
from pyscf.grad.rhf import grad_nuc

from optbench.conformer import Floats
from optbench.engines.dft import guess, shells
from optbench.engines.dft.ao_pairs import AoPairs
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.exchange import ExchangeResult, FittedExchange
from optbench.engines.dft.fock_model import SMALL_GAP, FockModel
from optbench.engines.dft.frames import BondFrames, add_grid_rotation_term, principal_frame
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.settings import Settings
from optbench.engines.dft.solution import FockCorrection, NotConverged, Solution
from optbench.engines.dft.vv10 import Vv10Quadrature
from optbench.engines.dft.workspace import Workspace
from optbench.engines.dft.xc_quadrature import XcQuadrature, XcResult

_AO_THRESHOLD = 1e-8
_MAX_EXACT_EVALUATIONS = 5
# Norms of the orbital gradient, in Hartree.
_FIRST_TOLERANCE = 3e-2  # before the model has been corrected
_ENERGY_TOLERANCE = 8e-3
_SMALL_GAP_TOLERANCE = 3e-4  # as a small gradient may then hide a large energy change
_FORCE_TOLERANCE = 2e-4
_ROUGH_TOLERANCE = 1e-3
_FORCE_RESIDUAL = 1.5e-3  # the most that an exact evaluation may find, for its forces to count
_MAX_ENERGY_CHANGE = 2e-3  # Hartree: beyond this a second-order estimate is checked
_MAX_DRIFT = 6e-2  # up to which a correction holds: its error is about a fortieth of the drift


class FastScf:
    """The fast SCF at one geometry, started from a nearby geometry's solution if there is one."""

    def __init__(
        self,
        mol: gto.Mole,
        settings: Settings,
        log: list[str],
        previous: Solution | None,
        workspace: Workspace,
    ) -> None:
        method = settings.method
        self.mol, self.settings, self.log = mol, settings, log
        self.overlap, self.frames, self.pairs = Overlap(mol), BondFrames(mol), AoPairs(mol)
        self._warm = previous is not None and previous.orbitals is not None
        self._cycles_left = settings.budget
        self._correction = previous.correction if previous else None
        if previous is None or previous.orbitals is None:
            self._initial_orbitals = guess.atomic_density_guess(mol)
        else:
            rotated = self._ao_rotation(previous.positions) @ previous.orbitals
            self._initial_orbitals = self.overlap.orthonormalized(rotated)
        self.fitting = DensityFitting(mol, method.fitting, self.pairs, workspace)
        self.model = FockModel(
            mol, method.functional.libxc, self.fitting, self.overlap, self.frames
        )

    def rough(self) -> Solution:
        """Return the energy and gradient of the uncorrected model, without an exact evaluation."""
        model = self.model
        self._start_model()
        self._converge(_ROUGH_TOLERANCE)
        xc = model.quadrature.integrate(model.latest.density, gradient=True)
        exx = model.exchange.evaluate(model.latest.orbitals)
        energy = self._energy(xc, exx) + self._residual_energy()
        gradient = self._gradient(xc, model.exchange, exx)
        gradient += self.frames.gradient(self.mol.atom_coords(), xc.torques)
        return self._solution(energy, gradient, self._correction)

    def solve(self, forces: bool) -> Solution:
        """Return the exact energy and, if asked, its gradient."""
        mol, model, functional = self.mol, self.model, self.settings.method.functional
        if self._correction:
            rotation = self._ao_rotation(self._correction.positions)
            model.correction = rotation @ self._correction.matrix @ rotation.T
        self._start_model()
        drift = self._correction.drift if self._correction else np.inf
        corrected = drift < _MAX_DRIFT
        tolerance = _FORCE_TOLERANCE if forces else _ENERGY_TOLERANCE
        # There is no use in converging far beyond the correction's own error.
        self._converge(max(tolerance, drift / 100) if corrected else _FIRST_TOLERANCE)
        max_change = _MAX_ENERGY_CHANGE
        if not forces and model.canonical().gaps.min(initial=np.inf) < SMALL_GAP:
            tolerance, max_change = _SMALL_GAP_TOLERANCE, _MAX_ENERGY_CHANGE / 20
        grid, axes = self.settings.grid, np.broadcast_to(principal_frame(mol)[-1], (mol.natm, 3, 3))
        quadrature = XcQuadrature(mol, functional.libxc, grid, axes, _AO_THRESHOLD)
        vv10 = functional.vv10 and Vv10Quadrature(mol, functional.vv10, grid.nonlocal_grid, axes)
        exchange = FittedExchange(self.fitting, functional.libxc, len(self.fitting.aux))
        for _ in range(_MAX_EXACT_EVALUATIONS):
            xc = quadrature.integrate(model.latest.density, forces and corrected)
            if vv10:
                xc += vv10.integrate(model.latest.density, forces and corrected)
            exx = exchange.evaluate(model.latest.orbitals)
            energy, residual = self._energy(xc, exx), self._update_correction(xc, exx)
            self.log.append(f"  exact energy {energy:.8f}, orbital gradient {residual:.1e}")
            if forces and corrected and residual < _FORCE_RESIDUAL:
                gradient = add_grid_rotation_term(mol, self._gradient(xc, exchange, exx))
                return self._solution(
                    energy + self._residual_energy(), gradient, self._new_correction()
                )
            del exx
            before, fock = model.latest.density, model.fock()
            self._converge(tolerance)
            corrected = True
            change = float(np.vdot(model.latest.density - before, fock + model.fock())) / 2
            self.log.append(f"  energy change {change:.2e}")
            if not forces and abs(change) < max_change:
                return self._solution(
                    energy + change + self._residual_energy(), None, self._new_correction()
                )
        raise NotConverged("the model and the exact Fock matrix did not come to agree")

    def _start_model(self) -> None:
        """Start the model, and add its residual, which measures the step, to the drift."""
        self.model.start(self._initial_orbitals, self._warm)
        if self._correction:
            drift = self._correction.drift + self.model.residual()
            self._correction = replace(self._correction, drift=drift)

    def _ao_rotation(self, old: Floats) -> Floats:
        """Return the matrix that rotates AOs from the geometry `old` to the present one."""
        return guess.ao_rotation(self.pairs.basis, self.frames, old, self.mol.atom_coords())

    def _converge(self, tolerance: float) -> None:
        self.log.append(f"  model iterations from {self.model.residual():.1e} to {tolerance:.0e}")
        cycles = self.model.converge(tolerance, self._cycles_left)
        self.log[-1] += f": {cycles}"
        if self._cycles_left is not None:
            self._cycles_left -= cycles

    def _energy(self, xc: XcResult, exx: ExchangeResult) -> float:
        """Return E = Tr[D h] + E_J + E_xc + E_x + E_nuc for the latest orbitals."""
        latest = self.model.latest
        energy = np.vdot(latest.density, self.model.core_hamiltonian) + latest.coulomb_energy
        return float(energy + xc.energy + exx.energy + self.mol.energy_nuc())

    def _update_correction(self, xc: XcResult, exx: ExchangeResult) -> float:
        """Update ΔF so that the model's F C is the exact one, and return the new residual.

        With the error R = (F_exact - F) C, ΔF gains R Cᵀ S + S C Rᵀ - S C (Cᵀ R) Cᵀ S.
        """
        model, orbitals = self.model, self.model.latest.orbitals
        without_exchange = model.core_hamiltonian + model.latest.coulomb + xc.potential
        error = (without_exchange - model.fock()) @ orbitals + exx.fock_times_orbitals
        sc = self.overlap.matrix @ orbitals
        half = (error - sc @ (orbitals.T @ error) / 2) @ sc.T
        model.correction = model.correction + half + half.T
        return model.residual()

    def _residual_energy(self) -> float:
        """Estimate the energy left to gain, -2 Σ F_ai² / (ε_a - ε_i), by perturbation theory."""
        canonical = self.model.canonical()
        return -2 * float((canonical.fock_vo**2 / np.maximum(canonical.gaps, 0.1)).sum())

    def _gradient(self, xc: XcResult, exchange: FittedExchange, exx: ExchangeResult) -> Floats:
        """Return the gradient (n_atoms, 3) for grids that do not rotate.

        Its Pulay term is -Tr[W ∂S], with the energy-weighted density W = D F D / 2. This overwrites
        the integrals, so nothing can be computed after it.
        """
        mol, latest, basis = self.mol, self.model.latest, self.pairs.basis
        energy_weighted = latest.density @ self.model.fock() @ latest.density / 2
        gradient_terms = np.einsum("xmn,mn->xm", mol.intor("int1e_ipovlp"), energy_weighted)
        gradient_terms -= np.einsum("xmn,mn->xm", mol.intor("int1e_ipkin"), latest.density)
        gradient = 2 * shells.sum_by_atom(basis.atoms[basis.shell_of_ao], gradient_terms, mol.natm)
        gradient += grad_nuc(mol) + xc.gradient + exchange.gradient(exx, latest.fit_coeffs)
        return gradient + self.fitting.gradient(latest.density, latest.fit_coeffs, exchange.n_aux)

    def _new_correction(self) -> FockCorrection:
        return FockCorrection(self.mol.atom_coords(), self.model.correction)

    def _solution(
        self, energy: float, gradient: Floats | None, correction: FockCorrection | None
    ) -> Solution:
        latest = self.model.latest
        return Solution(
            energy, gradient, self.mol.atom_coords(), latest.density, latest.orbitals, correction
        )
