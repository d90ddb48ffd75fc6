"""A cheap model of the Fock matrix, and the SCF iterations on it.

    F = h + J + F_x(small auxiliary basis) + V_xc(coarse grid) + ΔF

The core Hamiltonian h and J are exact. `fast_scf` sets the correction ΔF.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf import gto
from scipy.linalg import eigh

from optbench.conformer import Floats
from optbench.engines.dft import orbital_hessian
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.exchange import FittedExchange
from optbench.engines.dft.exchange_matrix import ExchangeMatrix
from optbench.engines.dft.frames import BondFrames
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.settings import GridSettings
from optbench.engines.dft.solution import NotConverged
from optbench.engines.dft.xc_quadrature import XcQuadrature

_GRID = GridSettings(35, 110)
_AO_THRESHOLD = 1e-6
_MAX_CYCLES = 30
SMALL_GAP = 0.24  # Hartree: a HOMO-LUMO gap below this is small, as when bonds break
_NEWTON_RESIDUAL = 0.5  # beyond this, or with a small gap, the Fock matrix is diagonalized
_DIIS_SIZE = 12  # the number of iterates that DIIS extrapolates from


@dataclass(frozen=True)
class ScfIterate:
    """One SCF iterate: occupied orbitals, with their density, Coulomb and model Fock matrices."""

    orbitals: Floats  # (n_ao, n_occ)
    density: Floats  # (n_ao, n_ao)
    coulomb_energy: float
    fit_coeffs: Floats  # of the density, (n_aux,)
    coulomb: Floats  # J, (n_ao, n_ao)
    fock: Floats  # without the correction, (n_ao, n_ao)


class FockModel:
    """Runs SCF iterations with exchange from a third of the auxiliary basis, on a coarse grid.

    `correction` is ΔF, (n_ao, n_ao). It stays fixed during the iterations, and brings the model's
    Fock matrix close to the exact one.
    """

    def __init__(
        self,
        mol: gto.Mole,
        functional: str,
        fitting: DensityFitting,
        overlap: Overlap,
        frames: BondFrames,
    ) -> None:
        self.core_hamiltonian = mol.intor_symmetric("int1e_kin") + fitting.nuclear_attraction()
        self.correction = np.zeros_like(self.core_hamiltonian)
        self.exchange = FittedExchange(fitting, functional, fitting.n_model_aux)
        self._exchange_matrix = ExchangeMatrix(self.exchange)
        axes = frames.axes(mol.atom_coords())
        self.quadrature = XcQuadrature(mol, functional, _GRID, axes, _AO_THRESHOLD)
        self._hessian = orbital_hessian.OrbitalHessian(mol, overlap, self._exchange_matrix)
        self.history: list[ScfIterate] = []
        self._fitting, self._overlap, self._n_occ = fitting, overlap, mol.nelectron // 2

    @property
    def latest(self) -> ScfIterate:
        """The last iterate."""
        return self.history[-1]

    def fock(self) -> Floats:
        """Return the corrected Fock matrix of the latest orbitals."""
        return self.latest.fock + self.correction

    def start(self, orbitals: Floats, idempotent: bool) -> None:
        """Start at the density 2 C Cᵀ, which is not idempotent if it is a guess from atoms."""
        first = self._build_iterate(orbitals)
        # The commutator of a guess from atoms would mislead the extrapolation.
        self.history = [first if idempotent else self._diagonalize(first.fock + self.correction)]

    def residual(self) -> float:
        """Return the norm of the orbital gradient."""
        return float(np.linalg.norm(self._commutator(self.latest)))

    def converge(self, tolerance: float, max_cycles: int | None) -> int:
        """Iterate by Pulay's DIIS until the residual is below a tolerance. Return the cycles."""
        errors = [self._commutator(iterate) for iterate in self.history]
        for cycle in range((_MAX_CYCLES if max_cycles is None else max_cycles) + 1):
            if np.linalg.norm(errors[-1]) < tolerance:
                return cycle
            del errors[:-_DIIS_SIZE], self.history[:-_DIIS_SIZE]
            weights = _diis_weights(np.array(errors))
            self.history.append(self._step(weights, np.array(errors)))
            errors.append(self._commutator(self.latest))
        raise NotConverged("the model iterations did not converge")

    def canonical(self) -> orbital_hessian.CanonicalOrbitals:
        """Return the latest orbitals in canonical form."""
        return orbital_hessian.canonical(self.latest.orbitals, self.fock(), self._overlap)

    def _step(self, weights: Floats, errors: Floats) -> ScfIterate:
        """Return the next iterate, given the DIIS weights and error vectors of the history.

        Far from convergence, or with a small gap, this diagonalizes the extrapolated Fock matrix.
        Otherwise it takes a Newton step from the extrapolated density: C + C_virt κ, with the
        rotation

            κ = κ_DIIS - H⁻¹ F_vo,    (n_virt, n_occ).
        """
        weighted = list(zip(weights, self.history, strict=True))
        canonical = self.canonical() if np.linalg.norm(errors[-1]) < _NEWTON_RESIDUAL else None
        if canonical is None or canonical.gaps.min() < SMALL_GAP:
            return self._diagonalize(sum(w * it.fock for w, it in weighted) + self.correction)
        occupied, virtual = (
            self._overlap.matrix @ part for part in (canonical.occupied, canonical.virtual)
        )
        kappa = virtual.T @ sum(w * it.density for w, it in weighted) @ occupied / 2
        occupied, virtual = (
            self._overlap.sx.T @ part for part in (canonical.occupied, canonical.virtual)
        )
        fock_vo = virtual.T @ (weights @ errors).reshape(len(virtual), -1) @ occupied / np.sqrt(2)
        kappa -= self._hessian.solve(self.latest.orbitals, canonical, fock_vo)
        return self._build_iterate(
            self._overlap.orthonormalized(canonical.occupied + canonical.virtual @ kappa)
        )

    def _diagonalize(self, fock: Floats) -> ScfIterate:
        """Return the iterate that occupies the lowest eigenvectors of a Fock matrix."""
        basis = self._overlap.orthonormal
        vectors = eigh(basis.T @ fock @ basis, driver="evd")[1]
        return self._build_iterate(basis @ vectors[:, : self._n_occ])

    def _build_iterate(self, orbitals: Floats) -> ScfIterate:
        """Build the density and the model Fock matrix of some orbitals."""
        density = 2 * orbitals @ orbitals.T
        energy, fit_coeffs = self._fitting.fit(density)
        coulomb = self._fitting.coulomb_matrix(fit_coeffs)
        fock = self.core_hamiltonian + coulomb + self._exchange_matrix.build(orbitals)
        fock += self.quadrature.integrate(density).potential
        return ScfIterate(orbitals, density, energy, fit_coeffs, coulomb, fock)

    def _commutator(self, iterate: ScfIterate) -> Floats:
        """Return F D S - S D F in an orthonormal basis, scaled to the orbital gradient's norm."""
        applied = self._overlap.orthonormal.T @ (
            (iterate.fock + self.correction) @ iterate.orbitals
        )
        product = applied @ (iterate.orbitals.T @ self._overlap.sx)
        return np.sqrt(2) * (product - product.T).ravel()


def _diis_weights(errors: Floats) -> Floats:
    """Return the weights w that minimize |Σ w_k errors[k]|, subject to Σ w_k = 1."""
    b_matrix = errors @ errors.T
    scale = 1 / np.sqrt(b_matrix.diagonal())
    weights = scale * np.linalg.solve(
        b_matrix * np.outer(scale, scale) + 1e-10 * np.eye(len(scale)), scale
    )
    return weights / weights.sum()
