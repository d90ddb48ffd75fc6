"""A cheap model of the Fock matrix, and the SCF iterations on it.

    F = h + J + G + ΔF

The core Hamiltonian h and J are exact. `model_operator` gives exchange and correlation, G, and
`fast_scf` sets the correction ΔF. Matrices have a leading axis for the spin, except h and J.

Diffuse functions make a basis nearly linearly dependent. Rounding errors in F then grow by up to
10⁷ in an orthonormal basis, and give false low-lying orbitals with huge coefficients. So h includes
a small penalty on the squared coefficients (Tikhonov's regularization), which no energy counts.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import gto
from scipy.linalg import eigh

from optbench.conformer import Floats
from optbench.engines.dft import orbital_hessian
from optbench.engines.dft.core_potentials import core_potential_matrix
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.model_operator import ModelOperator
from optbench.engines.dft.orbital_hessian import CanonicalOrbitals
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.solution import NotConverged
from optbench.engines.dft.spins import Orbitals, density_matrices, occupation

_MAX_CYCLES = 60
_NEWTON_RESIDUAL = 0.5  # beyond this, or with a small gap, the Fock matrix is diagonalized
_DIIS_SIZE = 12  # the number of iterates that DIIS extrapolates from
_PENALTY = 2e-7  # Hartree, on each squared coefficient
_NOISY_EIGENVALUE = 1e-4  # of S: below this, the orbital gradient is mostly rounding noise
_SHIFTED_STEPS = 2  # Newton steps that a closed shell takes from its start, whatever the gap
_LEVEL_SHIFT = 0.1  # Hartree: by how much the gap exceeds a small one in those steps


@dataclass(frozen=True)
class ScfIterate:
    """One SCF iterate: occupied orbitals, with their energy, Coulomb and model Fock matrices."""

    orbitals: Orbitals
    electrostatic_energy: float  # Tr[D h] + E_J
    model_energy: float  # with the model's exchange and correlation; only for an open shell
    fit_coeffs: Floats  # of the density, (n_aux,)
    xc_matrices: Floats  # G, (n_spins, n_ao, n_ao)
    coulomb: Floats  # J, (n_ao, n_ao)


class FockModel:
    """Runs SCF iterations with exchange from a third of the auxiliary basis, on a coarse grid.

    `correction` is ΔF. It stays fixed during the iterations, and brings the model's Fock matrix
    close to the exact one. `cycles_left` limits the iterations of all calls together.
    """

    def __init__(
        self, mol: gto.Mole, operator: ModelOperator, fitting: DensityFitting, overlap: Overlap
    ) -> None:
        self._core = mol.intor_symmetric("int1e_kin") + fitting.nuclear_attraction()
        self._core += core_potential_matrix(mol)
        self._penalized_core = self._core + _PENALTY * np.diag(overlap.matrix.diagonal())
        self.operator, self._fitting, self._overlap = operator, fitting, overlap
        self.n_occ: tuple[int, ...] = mol.nelec if mol.spin else mol.nelec[:1]
        self.correction = np.zeros((len(self.n_occ), mol.nao, mol.nao))
        self._hessian = orbital_hessian.OrbitalHessian(mol, overlap, operator.exchange_matrix)
        damping = overlap.damping(_NOISY_EIGENVALUE)
        self._damping = np.outer(damping, damping)
        # Exact exchange at long range widens every gap.
        self._small_gap = 0.08 + 0.16 * (operator.exchange.alpha + operator.exchange.beta)
        self.history: list[ScfIterate] = []
        self.cycles_left: int | None = None

    @property
    def latest(self) -> ScfIterate:
        """The last iterate."""
        return self.history[-1]

    def fock(self, iterate: ScfIterate | None = None) -> Floats:
        """Return the corrected Fock matrices of an iterate, by default the latest."""
        iterate = iterate or self.latest
        return self._penalized_core + iterate.coulomb + iterate.xc_matrices + self.correction

    def guess_fock(self, atomic_orbitals: Floats) -> Floats:
        """Return one Fock matrix, (n_ao, n_ao), for the density 2 C Cᵀ of separate atoms.

        Xα is enough for a closed shell. An open shell needs the functional's own order of levels.
        """
        if len(self.n_occ) == 1:
            fit_coeffs = self._fitting.fit(2 * atomic_orbitals @ atomic_orbitals.T)[1]
            coulomb = self._fitting.coulomb_matrix(fit_coeffs)
            return self._penalized_core + coulomb + self.operator.local(atomic_orbitals)
        return self.fock(self._build_iterate([atomic_orbitals]))[0]

    def eigenvectors(self, fock: Floats) -> tuple[Floats, Floats]:
        """Return the orbital energies of one Fock matrix in rising order, and their orbitals."""
        basis = self._overlap.orthonormal
        energies, vectors = eigh(basis.T @ fock @ basis, driver="evd")
        return energies, basis @ vectors

    def start(self, orbitals: Orbitals) -> None:
        """Start at some orthonormal orbitals."""
        self.history = [self._build_iterate(orbitals)]

    def residual(self) -> float:
        """Return the norm of the orbital gradient."""
        return float(np.linalg.norm(self._error(self.latest)))

    def converge(self, tolerance: float, max_cycles: int | None = None) -> int:
        """Iterate by Pulay's DIIS until the residual is below a tolerance. Return the cycles."""
        errors, cycles = [self._error(iterate) for iterate in self.history], 0
        while not (residual := float(np.linalg.norm(errors[-1]))) < tolerance:
            if cycles == (max_cycles or _MAX_CYCLES) or self.cycles_left == 0:
                raise NotConverged("the model iterations did not converge")
            del errors[:-_DIIS_SIZE], self.history[:-_DIIS_SIZE]
            self.history.append(self._step(_diis_weights(errors), residual))
            errors.append(self._error(self.latest))
            cycles += 1
            if self.cycles_left is not None:
                self.cycles_left -= 1
        return cycles

    def canonical(self) -> list[CanonicalOrbitals]:
        """Return the latest orbitals of each spin in canonical form."""
        return [
            orbital_hessian.canonical(orbitals, fock, self._overlap)
            for orbitals, fock in zip(self.latest.orbitals, self.fock(), strict=True)
        ]

    def residual_energy(self) -> float:
        """Estimate the energy left to gain, -Σ F_ai² / (ε_a - ε_i) for each electron."""
        sums = [(mos.fock_vo**2 / np.maximum(mos.gaps, 0.1)).sum() for mos in self.canonical()]
        return -occupation(self.latest.orbitals) * float(sum(sums))

    def has_small_gap(self, spins: list[CanonicalOrbitals]) -> bool:
        """Return whether a HOMO-LUMO gap is small, as when bonds break."""
        return any(mos.gaps.min(initial=np.inf) < self._small_gap for mos in spins)

    def _step(self, weights: Floats, residual: float) -> ScfIterate:
        """Return the next iterate, given the DIIS weights of the history.

        Far from convergence, or with a small gap, this diagonalizes the extrapolated Fock matrix.
        A closed shell's start has the right orbitals occupied, but its charges slosh if it is
        diagonalized. It takes Newton steps with the virtual levels shifted up.
        """
        weighted = list(zip(weights, self.history, strict=True))
        if residual < _NEWTON_RESIDUAL:
            if not self.has_small_gap(spins := self.canonical()):
                return self._newton_step(weighted, spins)
        elif len(self.n_occ) == 1 and len(self.history) <= _SHIFTED_STEPS:
            (mos,) = self.canonical()
            shift = max(0.0, self._small_gap + _LEVEL_SHIFT - mos.gaps.min(initial=np.inf))
            return self._newton_step(weighted, [replace(mos, gaps=mos.gaps + shift)])
        focks: Any = sum(w * self.fock(iterate) for w, iterate in weighted)
        return self._build_iterate(
            [self.eigenvectors(focks[spin])[1][:, :n] for spin, n in enumerate(self.n_occ)]
        )

    def _newton_step(
        self, weighted: list[tuple[float, ScfIterate]], spins: list[CanonicalOrbitals]
    ) -> ScfIterate:
        """Step from the extrapolated density to C + C_virt κ, with κ = κ_DIIS - H⁻¹ F_vo."""
        overlap, kappas, fock_vos = self._overlap.matrix, [], []
        for spin, mos in enumerate(spins):
            occupied, projection, gradient = overlap @ mos.occupied, 0.0, 0.0
            for w, iterate in weighted:
                rotation = w * iterate.orbitals[spin].T @ occupied
                projection += iterate.orbitals[spin] @ rotation
                gradient += self._orbital_gradient(iterate, spin) @ rotation
            kappas.append(mos.virtual.T @ (overlap @ projection))
            fock_vos.append(mos.virtual.T @ gradient)
        steps = self._hessian.solve(self.latest.orbitals, spins, fock_vos)
        return self._build_iterate(
            [
                self._overlap.orthonormalized(mos.occupied + mos.virtual @ (kappa - step))
                for mos, kappa, step in zip(spins, kappas, steps, strict=True)
            ]
        )

    def _build_iterate(self, orbitals: Orbitals) -> ScfIterate:
        """Build the model's energy and Fock matrices of some orbitals."""
        density = density_matrices(orbitals).sum(axis=0)
        energy, fit_coeffs = self._fitting.fit(density)
        energy += float(np.vdot(density, self._core))
        xc_energy, xc_matrices = self.operator.build(orbitals)
        coulomb = self._fitting.coulomb_matrix(fit_coeffs)
        return ScfIterate(orbitals, energy, energy + xc_energy, fit_coeffs, xc_matrices, coulomb)

    def _orbital_gradient(self, iterate: ScfIterate, spin: int) -> Floats:
        """Return F C - S C (Cᵀ F C), (n_ao, n_occ), which vanishes at convergence."""
        orbitals = iterate.orbitals[spin]
        applied = self.fock(iterate)[spin] @ orbitals
        return applied - self._overlap.matrix @ orbitals @ (orbitals.T @ applied)

    def _error(self, iterate: ScfIterate) -> Floats:
        """Return F D S - S D F in an orthonormal basis, scaled to the orbital gradient's norm."""
        parts = []
        for orbitals, fock in zip(iterate.orbitals, self.fock(iterate), strict=True):
            applied = self._overlap.orthonormal.T @ (fock @ orbitals)
            product = applied @ (orbitals.T @ self._overlap.sx)
            parts.append(self._damping * (product - product.T))
        return np.array(parts, np.float32).ravel() * occupation(iterate.orbitals) ** 0.5


def _diis_weights(errors: list[Floats]) -> Floats:
    """Return the weights w that minimize |Σ w_k errors[k]|, subject to Σ w_k = 1."""
    vectors = np.array(errors, np.float64)
    b_matrix = vectors @ vectors.T
    scale = 1 / np.sqrt(b_matrix.diagonal())
    weights = scale * np.linalg.solve(
        b_matrix * np.outer(scale, scale) + 1e-10 * np.eye(len(scale)), scale
    )
    return weights / weights.sum()
