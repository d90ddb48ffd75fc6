"""Density-fitted exchange of a closed shell, and its gradient.

With y[ij] = (ij|P) for occupied orbitals i and j, V = (P|Q) and c = V⁻¹ y, the exchange energy is
-Σ c[ij] (a V + b W) c[ij], where W = (P|erf(ωr)/r|Q). Both ranges then share one set of
three-centre integrals. W is smooth, so a pivoted Cholesky factor of low rank holds it.

V is ill-conditioned, so z = L⁻¹ y, with V = L Lᵀ, is found in float64. So are the sums over
the s functions, whose terms are large and cancel. The rest is float32.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.dft.numint import NumInt
from scipy.linalg import blas, cholesky, lapack

from optbench.conformer import Floats
from optbench.engines.dft.fitting import Fitting
from optbench.engines.dft.shells import Singles, single

_LONG_RANGE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class _Fit:
    """Some products of orbitals, as (pairs, P)."""

    energy: float
    coefficients: Any  # c
    far: Any  # c G, with W = G Gᵀ
    fitted: Any  # V⁻¹ (a V + b W) c


@dataclass(frozen=True)
class Evaluation:
    """The exchange of one set of orbitals."""

    energy: float
    orbitals: Singles
    on_orbitals: Floats  # its part of the Fock matrix times the orbitals, (functions, occupied)
    fitted: Singles  # of every pair, (occupied, occupied, P)
    own: _Fit  # the pairs i = j
    others: _Fit  # the pairs i > j


class Exchange:
    """Exchange from the first `count` fitting functions."""

    def __init__(self, fitting: Fitting, functional: str, count: int) -> None:
        self.count = count
        omega, far, self.full_share = map(float, NumInt().rsh_and_hybrid_coeff(functional))
        self.omega, self.long_share = omega, (far - self.full_share if omega else 0.0)
        self._pairs, self._values = fitting.pairs, fitting.values[:, :count]
        self._charges, self._alone = fitting.charges.part(0, count), fitting.alone_up_to(count)
        self._s = self._charges.spherical
        self._spherical = fitting.spherical[:, : self._s.stop - self._s.start]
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
            kernel = self.full_share * self._inverse.T @ self._inverse
            kernel += self.long_share * self._far_fitted @ self._far_fitted.T
            root = single(cholesky(kernel, check_finite=False))
            to_coulomb = np.linalg.solve(root.T.astype(np.float64), self._inverse.T)
            self._coulomb = single(4 * to_coulomb @ to_coulomb.T)
            values = self._values.copy()
            values[:, self._s] = self._spherical
            self._factors = blas.strmm(1.0, root, values.T, overwrite_b=True).T
        half = self._half(single(orbitals), self._factors, self._room(orbitals))
        half = half.reshape(len(orbitals), -1)
        return -(half @ half.T).astype(np.float64)

    def coulomb_response(self, change: Floats) -> Singles:
        """Return how J C follows a change of the orbitals C that `matrix` had last."""
        half = self._room(change).reshape(change.size, -1)
        return (half @ (self._coulomb @ (single(change).ravel() @ half))).reshape(change.shape)

    def evaluate(self, orbitals: Floats) -> Evaluation:
        """Return the exchange terms of doubly occupied orbitals, (functions, occupied)."""
        rounded, (functions, occupied) = single(orbitals), orbitals.shape
        i, j = np.tril_indices(occupied)
        half = self._half(rounded, self._values, self._room(rounded))
        square = (rounded.T @ half.reshape(functions, -1)).reshape(occupied, occupied, -1)
        y = square[i, j].astype(np.float64)
        y[i == j] = np.einsum("mi,mip->ip", rounded.astype(np.float64), half)
        s, values = self._s, self._spherical
        fine = self._half(orbitals, values, np.empty((functions, occupied, values.shape[1])))
        fine = fine.reshape(functions, -1)
        y[:, s] = (orbitals.T @ fine).reshape(occupied, occupied, -1)[i, j]
        # The pairs i = j hold most of the energy, and stay in float64.
        own, others = self._fit(y[i == j], np.float64), self._fit(y[i != j], np.float32)
        square[np.diag_indices(occupied)] = own.fitted
        i, j = np.tril_indices(occupied, -1)
        square[i, j] = square[j, i] = others.fitted
        on_rounded = -(half.reshape(functions, -1) @ square.reshape(occupied, -1).T)
        on_orbitals = on_rounded - fine @ square[:, :, s].reshape(occupied, -1).T
        energy = own.energy + 2 * others.energy + 4 * np.vdot(orbitals - rounded, on_rounded)
        return Evaluation(float(energy), rounded, on_orbitals, square, own, others)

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

    def _fit(self, products: Floats, precision: type) -> _Fit:
        """Fit some rows of y, which are written over."""
        z = blas.dtrmm(1.0, self._inverse, products.T, lower=True, overwrite_b=True).T
        far = z.astype(precision) @ self._far.astype(precision)
        energy = self.full_share * np.vdot(z, z) + self.long_share * np.square(far).sum(dtype=float)
        z = blas.dtrmm(1.0, self._inverse, z.T, lower=True, trans_a=True, overwrite_b=True).T
        coefficients: Any = z.astype(precision)
        fitted = far @ (self.long_share * self._far_fitted.T).astype(precision)
        fitted += self.full_share * coefficients
        return _Fit(-float(energy), coefficients, far, fitted)

    def _metric_gradient(self, found: Evaluation) -> Floats:
        """Return what the changes of V and W add."""
        own, others = found.own, found.others
        outer = own.coefficients.T @ own.coefficients
        outer += 2 * (others.coefficients.T @ others.coefficients)
        cross = own.far.T @ own.coefficients + 2 * (others.far.T @ others.coefficients)
        by_metric = self._far_fitted @ (2 * self.long_share * cross)
        by_metric += self.full_share * outer
        gradient = self._charges.gradient(self._alone, by_metric)
        if self._blurred:
            gradient -= self.long_share * self._blurred.gradient(self._alone, outer)
        return gradient

    def _half(self, orbitals: Any, values: Any, half: Any) -> Any:
        """Fill in and return Σ C[ν,i] values[μν,P], as (μ, i, P)."""
        for function, (partners, rows) in enumerate(self._partners):
            np.matmul(orbitals[partners].T, values[rows], out=half[function])
        return half

    def _room(self, orbitals: Floats | Singles) -> Singles:
        size = orbitals.size * self.count
        if len(self._buffer) < size:  # fresh pages would cost as much as the products
            self._buffer = np.empty(size, np.float32)
        return self._buffer[:size].reshape(*orbitals.shape, -1)


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """Return a thin G with G Gᵀ close to a positive semidefinite matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, _LONG_RANGE_TOLERANCE, True, True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
