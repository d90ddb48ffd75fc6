"""The fast SCF: iterate on a cheap model, and evaluate its orbitals exactly.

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

from optbench.conformer import Floats
from optbench.engines.dft import guess, shells
from optbench.engines.dft.ao_pairs import AoPairs
from optbench.engines.dft.core_potentials import core_potential_gradient
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.exact_functional import ExactFunctional
from optbench.engines.dft.exchange import ExchangeResult, FittedExchange
from optbench.engines.dft.first_state import start_from_atoms
from optbench.engines.dft.fock_model import FockModel
from optbench.engines.dft.frames import BondFrames, add_grid_rotation_term
from optbench.engines.dft.model_operator import ModelOperator
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.settings import Settings
from optbench.engines.dft.solution import FockCorrection, NotConverged, Solution
from optbench.engines.dft.spins import density_matrices, occupation
from optbench.engines.dft.workspace import Workspace
from optbench.engines.dft.xc_quadrature import XcResult

_MAX_EXACT_EVALUATIONS = 5
# Norms of the orbital gradient, in Hartree.
_FIRST_TOLERANCE = 3e-2  # before the model has been corrected
_ENERGY_TOLERANCE = 8e-3
_OPEN_SHELL_TOLERANCE = 1e-3  # as spins polarize at little cost
_SMALL_GAP_TOLERANCE = 3e-4  # as a small gradient may then hide a large energy change
_FORCE_TOLERANCE = 2e-4
_ROUGH_TOLERANCE = 1e-3
_FORCE_RESIDUAL = 1.5e-3  # the most that an exact evaluation may find, for its forces to count
_MAX_ENERGY_CHANGE = 2e-3  # Hartree: beyond this a second-order estimate is checked
_MAX_DRIFT = 6e-2  # up to which a correction holds: its error is about a fortieth of the drift
_WELL_CONDITIONED = 1e-4  # the least eigenvalue of S in a basis without diffuse functions


class FastScf:
    """The fast SCF at one geometry, started from a nearby geometry's solution if there is one."""

    def __init__(
        self,
        mol: gto.Mole,
        settings: Settings,
        log: list[str],
        previous: Solution | None,
        workspace: Workspace,
        rough: bool,
    ) -> None:
        method = settings.method
        self.mol, self.settings, self.log, self._rough = mol, settings, log, rough
        self.overlap, self.frames = Overlap(mol), BondFrames(mol)
        self.pairs = AoPairs(mol)
        self._previous = previous
        self._correction = previous.correction if previous else None
        self.fitting = DensityFitting(mol, method.fitting, self.pairs, workspace)
        axes = self.frames.axes(mol.atom_coords())
        operator = ModelOperator(mol, method.functional, self.fitting, self.overlap, axes, rough)
        self.model = FockModel(mol, operator, self.fitting, self.overlap)
        self.model.cycles_left = settings.budget

    def solve(self, forces: bool) -> Solution:
        """Return the energy and, if asked, its gradient. A rough solution always has both."""
        return self._solve_model() if self._rough else self._solve_exactly(forces)

    def _solve_model(self) -> Solution:
        """Return the energy and gradient of the uncorrected model, without an exact evaluation."""
        model, operator = self.model, self.model.operator
        self._start_model()
        self._converge(_ROUGH_TOLERANCE)
        xc = operator.integrate(model.latest.orbitals, gradient=True)
        exx = operator.exchange.evaluate(model.latest.orbitals)
        energy = self._energy(xc, exx) + model.residual_energy()
        gradient = self._gradient(xc, operator.exchange, exx)
        gradient += self.frames.gradient(self.mol.atom_coords(), xc.torques)
        return self._solution(energy, gradient, self._correction)

    def _solve_exactly(self, forces: bool) -> Solution:
        """Return the exact energy and, if asked, its gradient."""
        mol, model, functional = self.mol, self.model, self.settings.method.functional
        self._start_model()
        drift = self._correction.drift if self._correction else np.inf
        # Nearly dependent AOs magnify the error of a correction that has moved with the atoms.
        magnification = max(1.0, _WELL_CONDITIONED / self.overlap.smallest_eigenvalue) ** 0.5
        corrected = drift * magnification < _MAX_DRIFT
        tolerance = _OPEN_SHELL_TOLERANCE if mol.spin else _ENERGY_TOLERANCE
        tolerance = _FORCE_TOLERANCE if forces else tolerance
        # There is no use in converging far beyond the correction's own error.
        self._converge(max(tolerance, drift / 100) if corrected else _FIRST_TOLERANCE)
        max_change = _MAX_ENERGY_CHANGE
        if not forces and model.has_small_gap(model.canonical()):
            tolerance, max_change = _SMALL_GAP_TOLERANCE, _MAX_ENERGY_CHANGE / 20
        exact = ExactFunctional(mol, self.settings, model.operator)
        exchange = FittedExchange(self.fitting, functional.libxc, len(self.fitting.aux))
        if forces and not corrected:
            # This evaluation cannot be the last, so it only has to correct the model.
            orbitals = model.latest.orbitals
            residual = self._update_correction(
                exact.estimate(orbitals), exchange.evaluate(orbitals, precise=False)
            )
            self.log.append(f"  first correction, orbital gradient {residual:.1e}")
            self._converge(tolerance)
        for _ in range(_MAX_EXACT_EVALUATIONS):
            orbitals = model.latest.orbitals
            xc, exx = exact.integrate(orbitals, forces), exchange.evaluate(orbitals)
            energy, residual = self._energy(xc, exx), self._update_correction(xc, exx)
            self.log.append(f"  exact energy {energy:.8f}, orbital gradient {residual:.1e}")
            if forces and residual < _FORCE_RESIDUAL:
                gradient = add_grid_rotation_term(mol, self._gradient(xc, exchange, exx))
                return self._solution(
                    energy + model.residual_energy(), gradient, self._new_correction()
                )
            del exx
            before, fock = density_matrices(orbitals), model.fock()
            self._converge(tolerance)
            after = density_matrices(model.latest.orbitals)
            change = float(np.vdot(after - before, fock + model.fock())) / 2
            self.log.append(f"  energy change {change:.2e}")
            if not forces and abs(change) < max_change:
                return self._solution(
                    energy + change + model.residual_energy(), None, self._new_correction()
                )
        raise NotConverged("the model and the exact Fock matrix did not come to agree")

    def _start_model(self) -> None:
        """Set the model's first orbitals, and add their residual to the correction's drift."""
        if self._previous and self._previous.orbitals:
            rotation = self._ao_rotation(self._previous.positions)
            self.model.start(
                [self.overlap.orthonormalized(rotation @ part) for part in self._previous.orbitals]
            )
        else:
            start_from_atoms(self.model, guess.atomic_density_guess(self.mol), self.log)
        if self._correction:
            if not self._rough:
                self.model.correction = self._moved(self._correction)
            drift = self._correction.drift + self.model.residual()
            self._correction = replace(self._correction, drift=drift)

    def _moved(self, correction: FockCorrection) -> Floats:
        """Return another geometry's ΔF as it acts on the occupied orbitals here.

        Rotating ΔF would add a virtual block that no later update corrects. Nearly dependent AOs
        magnify that block into false low-lying orbitals, so the block is dropped.
        """
        rotation = self._ao_rotation(correction.positions)
        spins = zip(self.model.latest.orbitals, correction.matrix, strict=True)
        return np.array(
            [
                self.overlap.least_update(part, rotation @ (matrix @ (rotation.T @ part)))
                for part, matrix in spins
            ]
        )

    def _ao_rotation(self, old: Floats) -> Floats:
        """Return the matrix that rotates AOs from the geometry `old` to the present one."""
        return guess.ao_rotation(self.pairs.basis, self.frames, old, self.mol.atom_coords())

    def _converge(self, tolerance: float) -> None:
        self.log.append(f"  model iterations from {self.model.residual():.1e} to {tolerance:.0e}")
        self.log[-1] += f": {self.model.converge(tolerance)}"

    def _energy(self, xc: XcResult, exx: ExchangeResult) -> float:
        """Return E = Tr[D h] + E_J + E_xc + E_x + E_nuc for the latest orbitals."""
        electronic = self.model.latest.electrostatic_energy + xc.energy + exx.energy
        return float(electronic + self.mol.energy_nuc())

    def _update_correction(self, xc: XcResult, exx: ExchangeResult) -> float:
        """Update ΔF so that the model's F C is the exact one, and return the new residual."""
        model, updates = self.model, []
        for spin, orbitals in enumerate(model.latest.orbitals):
            modelled = (model.latest.xc_matrices[spin] + model.correction[spin]) @ orbitals
            error = xc.applied[spin] + exx.applied[spin] - modelled
            updates.append(self.overlap.least_update(orbitals, error))
        model.correction = model.correction + np.array(updates)
        return model.residual()

    def _gradient(self, xc: XcResult, exchange: FittedExchange, exx: ExchangeResult) -> Floats:
        """Return the gradient (n_atoms, 3) for grids that do not rotate.

        Its Pulay term is -Tr[W ∂S], where each electron adds C (Cᵀ F C) Cᵀ to the energy-weighted
        density W. This overwrites the integrals, so nothing can be computed after it.
        """
        mol, latest, basis = self.mol, self.model.latest, self.pairs.basis
        density, atom_of_ao = self._density(), basis.atoms[basis.shell_of_ao]
        energy_weighted = occupation(latest.orbitals) * sum(
            orbitals @ (orbitals.T @ fock @ orbitals) @ orbitals.T
            for orbitals, fock in zip(latest.orbitals, self.model.fock(), strict=True)
        )
        gradient_terms = np.einsum("xmn,mn->xm", mol.intor("int1e_ipovlp"), energy_weighted)
        gradient_terms -= np.einsum("xmn,mn->xm", mol.intor("int1e_ipkin"), density)
        gradient = 2 * shells.sum_by_atom(atom_of_ao, gradient_terms, mol.natm)
        gradient += _nuclear_repulsion_gradient(mol) + xc.gradient
        gradient += core_potential_gradient(mol, density, atom_of_ao)
        pairs, fit_coeffs = self.pairs.significant_in(density), latest.fit_coeffs
        gradient += exchange.gradient(exx, fit_coeffs, pairs)
        return gradient + self.fitting.gradient(pairs, density, fit_coeffs, exchange.n_aux)

    def _density(self) -> Floats:
        return density_matrices(self.model.latest.orbitals).sum(axis=0)

    def _new_correction(self) -> FockCorrection:
        return FockCorrection(self.mol.atom_coords(), self.model.correction)

    def _solution(
        self, energy: float, gradient: Floats | None, correction: FockCorrection | None
    ) -> Solution:
        orbitals = self.model.latest.orbitals
        density = density_matrices(orbitals) if self.mol.spin else self._density()
        return Solution(energy, gradient, self.mol.atom_coords(), density, orbitals, correction)


def _nuclear_repulsion_gradient(mol: gto.Mole) -> Floats:
    """Return -Σ_B Z_A Z_B (R_A - R_B) / |R_A - R_B|³, without PySCF's slow import of gradients."""
    offsets, charges = mol.atom_coords()[:, None] - mol.atom_coords(), mol.atom_charges()
    distances = np.linalg.norm(offsets, axis=2) + np.eye(mol.natm)
    return -np.einsum("ab,abx->ax", np.outer(charges, charges) / distances**3, offsets)
