"""Density-fitted exact exchange of a closed shell, and its gradient.

With y_ij = (ij|P) for occupied orbitals i and j, the metric V = (P|Q) and the fitting coefficients
c_ij = V⁻¹ y_ij, the exchange energy of a range-separated hybrid is

    E_x = -Σ_ij c_ijᵀ (α V + β W) c_ij,    W = (P|erf(ωr)/r|Q),

where α is the fraction of exchange at all ranges and β the extra fraction at long range. Both
ranges thus share one set of three-centre integrals. W is smooth, so it has a pivoted Cholesky
factorization W = G Gᵀ of low rank.

V is ill-conditioned, so z = L⁻¹ y, with V = L Lᵀ, is found in float64. So are the sums over the
auxiliary s functions, whose terms are large and cancel. The rest is float32.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.dft.numint import NumInt
from scipy.linalg import blas, lapack

from optbench.conformer import Floats
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.shells import Floats32, to_float32

_LONG_RANGE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class _PairFit:
    """The density fit of some orbital products ij, and their part of the exchange energy."""

    energy: float
    coefficients: Any  # c, (n_products, n_aux)
    long_range: Any  # c G, (n_products, rank of W)
    fitted: Any  # V⁻¹ (α V + β W) c


@dataclass(frozen=True)
class ExchangeResult:
    """The exchange energy of one set of orbitals, and the intermediates of its gradient."""

    energy: float
    orbitals: Floats32
    fock_times_orbitals: Floats  # F_x C, with F_x exchange's part of F, (n_ao, n_occ)
    fitted: Floats32  # V⁻¹ (α V + β W) c of every product, (n_occ, n_occ, n_aux)
    diag: _PairFit  # the products i = j
    offdiag: _PairFit  # the products i > j


class FittedExchange:
    """Evaluates exchange with the first `n_aux` auxiliary functions of a density fitting."""

    def __init__(self, fitting: DensityFitting, functional: str, n_aux: int) -> None:
        self.n_aux, self.workspace = n_aux, fitting.workspace
        omega, at_long_range, self.alpha = map(float, NumInt().rsh_and_hybrid_coeff(functional))
        self.omega, self.beta = omega, (at_long_range - self.alpha if omega else 0.0)
        self._pairs, self.integrals = fitting.pairs, fitting.integrals[:, :n_aux]
        self.aux = fitting.aux.subset(0, n_aux)
        self._aux_as_pairs = fitting.aux_as_pairs_up_to(n_aux)
        s = self.aux.s_columns
        self.s_integrals = fitting.s_integrals[:, : s.stop - s.start]
        self.l_inverse = lapack.dtrtri(fitting.metric_cholesky[:n_aux, :n_aux], lower=True)[0]
        self._lr_aux = self.aux.long_range(omega) if omega else None
        factor = np.zeros((n_aux, 1))
        if self._lr_aux:
            factor = _pivoted_cholesky(self._lr_aux.matrix(self._aux_as_pairs))
        self._lr_factor = blas.dtrmm(1.0, self.l_inverse, factor, lower=True)  # L⁻¹ G
        # V⁻¹ G
        self.fitted_lr_factor = blas.dtrmm(
            1.0, self.l_inverse, self._lr_factor, lower=True, trans_a=True
        )
        # For each μ: the ν that overlap it, and the rows of those pairs.
        self._partners = [(np.flatnonzero(row >= 0), row[row >= 0]) for row in self._pairs.rows]

    def evaluate(self, orbitals: Floats) -> ExchangeResult:
        """Return the exchange terms of doubly occupied orbitals, (n_ao, n_occ)."""
        orbitals32, (n_ao, n_occ) = to_float32(orbitals), orbitals.shape
        half = self.half_transform(orbitals32, self.integrals, "half")
        mo_integrals = self.workspace.array("mo_integrals", (n_occ, n_occ, self.n_aux), np.float32)
        np.matmul(orbitals32.T, half.reshape(n_ao, -1), out=mo_integrals.reshape(n_occ, -1))
        s = self.aux.s_columns
        half_s = self.half_transform(orbitals, self.s_integrals, "half_s").reshape(n_ao, -1)
        ii, (i, j) = np.diag_indices(n_occ), np.tril_indices(n_occ, -1)
        # The products i = j hold most of the energy, and stay in float64.
        y_diag = np.einsum("mi,mip->ip", orbitals32.astype(np.float64), half)
        y_offdiag = self.workspace.array("y_offdiag", (len(i), self.n_aux), np.float64)
        y_offdiag[:] = mo_integrals[i, j]
        y_s = (orbitals.T @ half_s).reshape(n_occ, n_occ, -1)
        y_diag[:, s], y_offdiag[:, s] = y_s[ii], y_s[i, j]
        diag, offdiag = self._fit(y_diag, np.float64), self._fit(y_offdiag, np.float32)
        mo_integrals[ii] = diag.fitted
        mo_integrals[i, j] = mo_integrals[j, i] = offdiag.fitted
        fx_c32 = -(half.reshape(n_ao, -1) @ mo_integrals.reshape(n_occ, -1).T)
        fx_c = fx_c32 - half_s @ mo_integrals[:, :, s].reshape(n_occ, -1).T
        # The last term undoes, to first order, the rounding of the orbitals to float32.
        energy = diag.energy + 2 * offdiag.energy + 4 * np.vdot(orbitals - orbitals32, fx_c32)
        return ExchangeResult(float(energy), orbitals32, fx_c, mo_integrals, diag, offdiag)

    def gradient(self, result: ExchangeResult, fit_coeffs: Floats) -> Floats:
        """Return the gradient (n_atoms, 3) of E_x, plus the Coulomb term through the same (μν|P).

        `fit_coeffs` (n_aux,) are those of the density. This overwrites `result` and the integrals.
        """
        gradient = self._metric_gradient(result)
        # The energy's derivative by (μν|P) is Σ C[μ,i] fitted[i,j,P] C[ν,j]. As D = 2 C Cᵀ, the
        # Coulomb term joins the diagonal.
        orbitals, fitted, pairs = result.orbitals, result.fitted, self._pairs
        fitted[np.diag_indices(len(fitted))] -= fit_coeffs[: self.n_aux]
        half = self.workspace.array("half", (*orbitals.shape, self.n_aux), np.float32)
        np.matmul(orbitals, fitted.reshape(len(fitted), -1), out=half.reshape(len(half), -1))
        factors, first = (-2 * pairs.multiplicities[:, None]).astype(np.float32), 0
        for mu, partners in enumerate(pairs.stored):
            rows = slice(first, first := first + partners.sum())
            np.matmul(orbitals[partners] * factors[rows], half[mu], out=self.integrals[rows])
        return gradient + self.aux.gradient(pairs.shell_pairs, self.integrals)

    def _fit(self, y: Floats, precision: type) -> _PairFit:
        """Fit some rows of y, (n_products, n_aux), which are overwritten."""
        z = blas.dtrmm(1.0, self.l_inverse, y.T, lower=True, overwrite_b=True).T
        long_range = z.astype(precision) @ self._lr_factor.astype(precision)
        energy = self.alpha * np.vdot(z, z) + self.beta * np.square(long_range).sum(dtype=float)
        z = blas.dtrmm(1.0, self.l_inverse, z.T, lower=True, trans_a=True, overwrite_b=True).T
        coefficients: Any = z.astype(precision)
        fitted = long_range @ (self.beta * self.fitted_lr_factor.T).astype(precision)
        fitted += self.alpha * coefficients
        return _PairFit(-float(energy), coefficients, long_range, fitted)

    def _metric_gradient(self, result: ExchangeResult) -> Floats:
        """Return the gradient terms (n_atoms, 3) from the derivatives of V and W."""
        diag, offdiag = result.diag, result.offdiag
        outer = diag.coefficients.T @ diag.coefficients
        outer += 2 * (offdiag.coefficients.T @ offdiag.coefficients)
        cross = diag.long_range.T @ diag.coefficients + 2 * (
            offdiag.long_range.T @ offdiag.coefficients
        )
        de_dmetric = self.fitted_lr_factor @ (2 * self.beta * cross)
        de_dmetric += self.alpha * outer
        gradient = self.aux.gradient(self._aux_as_pairs, de_dmetric)
        if self._lr_aux:
            gradient -= self.beta * self._lr_aux.gradient(self._aux_as_pairs, outer)
        return gradient

    def half_transform(self, orbitals: Any, integrals: Any, name: str) -> Any:
        """Return Σ_ν C_νi integrals[μν, P], (n_ao, n_occ, n_aux), in the workspace array `name`."""
        half = self.workspace.array(name, (*orbitals.shape, integrals.shape[1]), integrals.dtype)
        for mu, (partners, rows) in enumerate(self._partners):
            np.matmul(orbitals[partners].T, integrals[rows], out=half[mu])
        return half


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """Return a thin G with G Gᵀ close to a positive semidefinite matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, _LONG_RANGE_TOLERANCE, True, True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
