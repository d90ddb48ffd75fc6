"""Density-fitted exchange of a closed shell, and its gradient.

With y[ij] = (ij|P) for occupied orbitals i and j, V = (P|Q) and c = V⁻¹ y, the exchange energy is
-Σ c[ij] (a V + b W) c[ij], where W = (P|erf(ωr)/r|Q). Both ranges then share one set of
three-centre integrals. W is smooth, so a pivoted Cholesky factor of low rank holds it.

V is ill-conditioned, so z = L⁻¹ y, with V = L Lᵀ, is found in float64. The rest is float32.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf.dft.numint import NumInt
from scipy.linalg import blas, cholesky, lapack

from optbench.conformer import Floats
from optbench.engines.dft.fitting import Fitting
from optbench.engines.dft.shells import Singles, single

_LONG_RANGE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Evaluation:
    """The exchange of one set of orbitals. Rows are the pairs i ≥ j."""

    energy: float
    orbitals: Singles
    on_orbitals: Floats  # its part of the Fock matrix times the orbitals, (functions, occupied)
    coefficients: Singles  # c
    far: Singles  # c G, with W = G Gᵀ
    fitted: Singles  # V⁻¹ (a V + b W) c, as (occupied, occupied, P)


class Exchange:
    """Exchange from the first `count` fitting functions."""

    def __init__(self, fitting: Fitting, functional: str, count: int) -> None:
        self.count = count
        omega, far, self._full_share = NumInt().rsh_and_hybrid_coeff(functional)
        self._long_share = far - self._full_share if omega else 0.0
        self._pairs, self._values = fitting.pairs, fitting.values[:, :count]
        self._charges, self._alone = fitting.charges.part(0, count), fitting.alone_up_to(count)
        self._inverse = lapack.dtrtri(fitting.root[:count, :count], lower=True)[0]  # L⁻¹
        self._blurred = self._charges.long_range(omega) if omega else None
        factor = np.zeros((count, 1))
        if self._blurred:
            factor = _pivoted_cholesky(self._blurred.matrix(self._alone))
        self._far = blas.dtrmm(1.0, self._inverse, factor, lower=True)  # L⁻¹ G
        self._far_fitted = blas.dtrmm(1.0, self._inverse, self._far, lower=True, trans_a=True)
        self._partners = [(np.flatnonzero(row >= 0), row[row >= 0]) for row in self._pairs.rows]
        self._buffer = np.empty(0, np.float32)
        self._factors: Singles | None = None

    def matrix(self, orbitals: Floats) -> Floats:
        """Return the exchange part of the Fock matrix, all in float32, for the density 2 C Cᵀ."""
        if self._factors is None:  # B, with B Bᵀ the exchange integrals
            kernel = self._full_share * self._inverse.T @ self._inverse
            kernel += self._long_share * self._far_fitted @ self._far_fitted.T
            root = single(cholesky(kernel, check_finite=False))
            self._factors = blas.strmm(1.0, root, self._values.copy().T, overwrite_b=True).T
        half = self._half(single(orbitals), self._factors).reshape(len(orbitals), -1)
        return -(half @ half.T).astype(np.float64)

    def evaluate(self, orbitals: Floats) -> Evaluation:
        """Return the exchange terms of doubly occupied orbitals, (functions, occupied)."""
        rounded, (functions, occupied) = single(orbitals), orbitals.shape
        i, j = np.tril_indices(occupied)
        half = self._half(rounded, self._values).reshape(functions, -1)
        square = (rounded.T @ half).reshape(occupied, occupied, -1)
        z = square[i, j].astype(np.float64)
        z += square[j, i]
        z = blas.dtrmm(0.5, self._inverse, z.T, lower=True, overwrite_b=True).T
        by_pair = self._full_share * np.einsum("kp,kp->k", z, z)
        z = z.astype(np.float32)
        far = z @ single(self._far)
        by_pair += self._long_share * np.square(far, dtype=np.float64).sum(axis=1)
        inverse = single(self._inverse.T).T
        coefficients = blas.strmm(1.0, inverse, z.T, lower=True, trans_a=True, overwrite_b=True).T
        fitted = far @ single(self._long_share * self._far_fitted.T)
        fitted += np.float32(self._full_share) * coefficients
        square[i, j] = square[j, i] = fitted
        on_orbitals = -(half @ square.reshape(occupied, -1).T).astype(np.float64)
        energy = 4 * np.vdot(orbitals - rounded, on_orbitals) - by_pair @ np.where(i == j, 1, 2)
        return Evaluation(float(energy), rounded, on_orbitals, coefficients, far, square)

    def gradient(self, found: Evaluation, amounts: Floats) -> Floats:
        """Return the gradient, with that of the Coulomb energy by the same integrals (μν|P).

        This spends `found` and the integrals: their arrays are written over.
        """
        gradient = self._metric_gradient(found)
        # The energy's derivative by (μν|P) is Σ C[μ,i] fitted[i,j,P] C[ν,j]. As D = 2 C Cᵀ, the
        # Coulomb term joins the diagonal.
        orbitals, fitted, pairs = found.orbitals, found.fitted, self._pairs
        fitted[np.diag_indices(len(fitted))] -= amounts[: self.count]
        half = self._room(orbitals)
        np.matmul(orbitals, fitted.reshape(len(fitted), -1), out=half.reshape(len(half), -1))
        factors, first = (-2 * pairs.repeats[:, None]).astype(np.float32), 0
        for function, partners in enumerate(pairs.stored):
            rows = slice(first, first := first + partners.sum())
            np.matmul(orbitals[partners] * factors[rows], half[function], out=self._values[rows])
        return gradient + self._charges.gradient(pairs.products, self._values)

    def _metric_gradient(self, found: Evaluation) -> Floats:
        """Return what the changes of V and W add."""
        i, j = np.tril_indices(len(found.fitted))
        coefficients, far = found.coefficients, found.far
        for rows in (coefficients, far):
            rows[i == j] *= np.float32(0.5**0.5)  # these pairs count once, and the others twice
        outer = coefficients.T @ coefficients
        by_metric = single(4 * self._long_share * self._far_fitted) @ (far.T @ coefficients)
        by_metric += np.float32(2 * self._full_share) * outer
        gradient = self._charges.gradient(self._alone, by_metric)
        if self._blurred:
            gradient -= 2 * self._long_share * self._blurred.gradient(self._alone, outer)
        return gradient

    def _half(self, orbitals: Singles, values: Singles) -> Singles:
        """Return Σ C[ν,i] values[μν,P], as (μ, i, P)."""
        half = self._room(orbitals)
        for function, (partners, rows) in enumerate(self._partners):
            np.matmul(orbitals[partners].T, values[rows], out=half[function])
        return half

    def _room(self, orbitals: Singles) -> Singles:
        size = orbitals.size * self.count
        if len(self._buffer) < size:  # fresh pages would cost as much as the products
            self._buffer = np.empty(size, np.float32)
        return self._buffer[:size].reshape(*orbitals.shape, -1)


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """Return a thin G with G Gᵀ close to a positive semidefinite matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, _LONG_RANGE_TOLERANCE, True, True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
