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
from scipy.linalg import blas, lapack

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
        self.count, self.workspace = count, fitting.workspace
        omega, far, self.full_share = map(float, NumInt().rsh_and_hybrid_coeff(functional))
        self.omega, self.long_share = omega, (far - self.full_share if omega else 0.0)
        self._pairs, self.values = fitting.pairs, fitting.values[:, :count]
        self.charges, self._alone = fitting.charges.part(0, count), fitting.alone_up_to(count)
        s = self.charges.spherical
        self.spherical = fitting.spherical[:, : s.stop - s.start]
        self.inverse = lapack.dtrtri(fitting.root[:count, :count], lower=True)[0]  # L⁻¹
        self._blurred = self.charges.long_range(omega) if omega else None
        factor = np.zeros((count, 1))
        if self._blurred:
            factor = _pivoted_cholesky(self._blurred.matrix(self._alone))
        self._far = blas.dtrmm(1.0, self.inverse, factor, lower=True)  # L⁻¹ G
        self.far_fitted = blas.dtrmm(
            1.0, self.inverse, self._far, lower=True, trans_a=True
        )  # V⁻¹ G
        self._partners = [(np.flatnonzero(row >= 0), row[row >= 0]) for row in self._pairs.rows]

    def evaluate(self, orbitals: Floats) -> Evaluation:
        """Return the exchange terms of doubly occupied orbitals, (functions, occupied)."""
        rounded, (functions, occupied) = single(orbitals), orbitals.shape
        half = self.half(rounded, self.values, "half")
        square = self.workspace.array("square", (occupied, occupied, self.count), np.float32)
        np.matmul(rounded.T, half.reshape(functions, -1), out=square.reshape(occupied, -1))
        s = self.charges.spherical
        fine = self.half(orbitals, self.spherical, "fine").reshape(functions, -1)
        diagonal, (i, j) = np.diag_indices(occupied), np.tril_indices(occupied, -1)
        # The pairs i = j hold most of the energy, and stay in float64.
        same = np.einsum("mi,mip->ip", rounded.astype(np.float64), half)
        different = self.workspace.array("different", (len(i), self.count), np.float64)
        different[:] = square[i, j]
        on_s = (orbitals.T @ fine).reshape(occupied, occupied, -1)
        same[:, s], different[:, s] = on_s[diagonal], on_s[i, j]
        own, others = self._fit(same, np.float64), self._fit(different, np.float32)
        square[diagonal] = own.fitted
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
        half = self.workspace.array("half", (*orbitals.shape, self.count), np.float32)
        np.matmul(orbitals, fitted.reshape(len(fitted), -1), out=half.reshape(len(half), -1))
        factors, first = (-2 * pairs.repeats[:, None]).astype(np.float32), 0
        for function, partners in enumerate(pairs.stored):
            rows = slice(first, first := first + partners.sum())
            np.matmul(orbitals[partners] * factors[rows], half[function], out=self.values[rows])
        return gradient + self.charges.gradient(pairs.products, self.values)

    def _fit(self, products: Floats, precision: type) -> _Fit:
        """Fit some rows of y, which are written over."""
        z = blas.dtrmm(1.0, self.inverse, products.T, lower=True, overwrite_b=True).T
        far = z.astype(precision) @ self._far.astype(precision)
        energy = self.full_share * np.vdot(z, z) + self.long_share * np.square(far).sum(dtype=float)
        z = blas.dtrmm(1.0, self.inverse, z.T, lower=True, trans_a=True, overwrite_b=True).T
        coefficients: Any = z.astype(precision)
        fitted = far @ (self.long_share * self.far_fitted.T).astype(precision)
        fitted += self.full_share * coefficients
        return _Fit(-float(energy), coefficients, far, fitted)

    def _metric_gradient(self, found: Evaluation) -> Floats:
        """Return what the changes of V and W add."""
        own, others = found.own, found.others
        outer = own.coefficients.T @ own.coefficients
        outer += 2 * (others.coefficients.T @ others.coefficients)
        cross = own.far.T @ own.coefficients + 2 * (others.far.T @ others.coefficients)
        by_metric = self.far_fitted @ (2 * self.long_share * cross)
        by_metric += self.full_share * outer
        gradient = self.charges.gradient(self._alone, by_metric)
        if self._blurred:
            gradient -= self.long_share * self._blurred.gradient(self._alone, outer)
        return gradient

    def half(self, orbitals: Any, values: Any, name: str) -> Any:
        """Return Σ C[ν,i] values[μν,P] as (μ, i, P), in the workspace's array of that name."""
        half = self.workspace.array(name, (*orbitals.shape, values.shape[1]), values.dtype)
        for function, (partners, rows) in enumerate(self._partners):
            np.matmul(orbitals[partners].T, values[rows], out=half[function])
        return half


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """Return a thin G with G Gᵀ close to a positive semidefinite matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, _LONG_RANGE_TOLERANCE, True, True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
