"""Density-fitted exact exchange, and its gradient.

With y_ij = (ij|P) for occupied orbitals i and j, the metric V = (P|Q) and the fitting coefficients
c_ij = V⁻¹ y_ij, the exchange energy of a closed shell in a range-separated hybrid is

    E_x = -Σ_ij c_ijᵀ (α V + β W) c_ij,    W = (P|erf(ωr)/r|Q),

where α is the fraction of exchange at all ranges and β the extra fraction at long range. Both
ranges thus share one set of three-centre integrals. W is smooth, so it has a pivoted Cholesky
factorization W = G Gᵀ of low rank. An open shell has the mean of this over its two spins.

V is ill-conditioned, so z = L⁻¹ y, with V = L Lᵀ, is found in float64. So are the sums over the
auxiliary functions whose integrals `DensityFitting` keeps in float64. The rest is float32.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf.dft.numint import NumInt
from scipy.linalg import blas, lapack

from optbench.conformer import Floats
from optbench.engines.dft import simd
from optbench.engines.dft.density_fitting import DensityFitting
from optbench.engines.dft.half_transform import diagonal_products, half_transform
from optbench.engines.dft.shell_pairs import ShellPairs
from optbench.engines.dft.shells import Floats32, offsets, to_float32
from optbench.engines.dft.spins import Orbitals

_LONG_RANGE_TOLERANCE = 1e-7


@dataclass(frozen=True)
class _PairFit:
    """The density fit of some orbital products ij, and their part of the exchange energy."""

    energy: float
    coefficients: Any  # c, (n_products, n_aux)
    long_range: Any  # c G, (n_products, rank of W)
    fitted: Any  # V⁻¹ (α V + β W) c


@dataclass(frozen=True)
class _SpinExchange:
    """The exchange energy of one spin's orbitals, and the intermediates of its gradient."""

    energy: float
    orbitals: Floats32
    applied: Floats
    fitted: Floats32  # V⁻¹ (α V + β W) c of every product, (n_occ, n_occ, n_aux)
    diag: _PairFit  # the products i = j
    offdiag: _PairFit  # the products i > j


@dataclass(frozen=True)
class ExchangeResult:
    """The exchange energy of a determinant."""

    energy: float
    applied: Orbitals  # F_x C, with F_x exchange's part of F
    spins: list[_SpinExchange]


class FittedExchange:
    """Evaluates exchange with the first `n_aux` auxiliary functions of a density fitting."""

    def __init__(self, fitting: DensityFitting, functional: str, n_aux: int) -> None:
        self.n_aux, self.workspace, self.pairs = n_aux, fitting.workspace, fitting.pairs
        omega, at_long_range, self.alpha = map(float, NumInt().rsh_and_hybrid_coeff(functional))
        self.omega, self.beta = omega, (at_long_range - self.alpha if omega else 0.0)
        self.integrals, self.doubles = fitting.integrals, fitting.doubles
        self.double_columns = slice(*fitting.double_columns.indices(n_aux)[:2])
        self.aux = fitting.aux.subset(0, n_aux)
        self._aux_as_pairs = fitting.aux_as_pairs_up_to(n_aux)
        self.l_inverse = lapack.dtrtri(fitting.metric_cholesky[:n_aux, :n_aux], lower=True)[0]
        self._lr_aux = self.aux.long_range(omega) if omega else None
        factor = np.zeros((n_aux, 1))
        if self._lr_aux:
            factor = _pivoted_cholesky(self._lr_aux.matrix(self._aux_as_pairs))
        lr_factor = blas.dtrmm(1.0, self.l_inverse, factor, lower=True)  # L⁻¹ G
        #: V⁻¹ G
        self.fitted_lr_factor = blas.dtrmm(1.0, self.l_inverse, lr_factor, lower=True, trans_a=True)
        factors = (self.l_inverse, lr_factor, self.beta * self.fitted_lr_factor)
        self._factors: dict[type, Any] = {
            np.float64: factors,
            np.float32: [to_float32(part.T).T for part in factors],
        }

    def evaluate(self, orbitals: Orbitals, precise: bool = True) -> ExchangeResult:
        """Return the exchange terms. Unless `precise`, only F_x C is accurate."""
        precision = np.float64 if precise else np.float32
        spins = [self._evaluate_spin(part, spin, precision) for spin, part in enumerate(orbitals)]
        energy = sum(spin.energy for spin in spins) / len(spins)
        return ExchangeResult(energy, [spin.applied for spin in spins], spins)

    def _evaluate_spin(self, orbitals: Floats, spin: int, precision: type) -> _SpinExchange:
        """Return one spin's terms. The products i > j are fitted in the given precision."""
        orbitals32, (n_ao, n_occ), n_aux = to_float32(orbitals), orbitals.shape, self.n_aux
        s, partners = self.double_columns, self.pairs.partners
        n_doubles = s.stop - s.start
        half = half_transform(orbitals32, self.integrals, partners, self._half(n_occ), s)
        shape = (n_ao, n_occ, simd.padded(n_doubles, simd.F64_WIDTH))
        half64 = self.workspace.array("half64", shape, np.float64)
        half64 = half_transform(orbitals, self.doubles, partners, half64).reshape(n_ao, -1)
        y64 = (orbitals.T @ half64).reshape(n_occ, n_occ, -1)

        # The products i = j hold most of the energy, and stay in float64.
        y_diag, ii = np.zeros((n_occ, n_aux)), np.diag_indices(n_occ)
        diagonal_products(orbitals32, half, y_diag)
        y_diag[:, s] = y64[ii][:, :n_doubles]
        starts = offsets(np.arange(n_occ))  # of the products of each i with the j before it
        y_offdiag = self.workspace.array(f"y_offdiag {spin}", (starts[-1], n_aux), precision)
        for i in range(1, n_occ):
            y_offdiag[starts[i] : starts[i + 1]] = orbitals32[:, :i].T @ half[:, i, :n_aux]
        y_offdiag[:, s] = y64[np.tril_indices(n_occ, -1)][:, :n_doubles]
        diag, offdiag = self._fit(y_diag, np.float64), self._fit(y_offdiag, np.float32)

        fitted = self.workspace.array(f"fitted {spin}", (n_occ, *half.shape[1:]), np.float32)
        fitted[:, :, n_aux:] = 0
        for i in range(n_occ):
            fitted[i, i, :n_aux] = diag.fitted[i]
            fitted[i, :i, :n_aux] = fitted[:i, i, :n_aux] = offdiag.fitted[starts[i] :][:i]
        applied32 = -(half.reshape(n_ao, -1) @ fitted.reshape(n_occ, -1).T)
        fitted64 = np.zeros_like(y64)
        fitted64[:, :, :n_doubles] = fitted[:, :, s]
        applied = applied32 - half64 @ fitted64.reshape(n_occ, -1).T
        # The last term undoes, to first order, the rounding of the orbitals to float32.
        energy = diag.energy + 2 * offdiag.energy + 4 * np.vdot(orbitals - orbitals32, applied32)
        return _SpinExchange(float(energy), orbitals32, applied, fitted, diag, offdiag)

    def gradient(
        self, result: ExchangeResult, fit_coeffs: Floats, shell_pairs: list[ShellPairs]
    ) -> Floats:
        """Return the gradient (n_atoms, 3) of E_x, plus the Coulomb term through the same (μν|P).

        `fit_coeffs` (n_aux,) are those of the density. This overwrites `result` and the integrals.
        """
        gradient = self._metric_gradient(result)
        # The energy's derivative by (μν|P) is Σ C[μ,i] fitted[i,j,P] C[ν,j]. As D is made of the
        # same C, the Coulomb term joins the diagonal.
        factors = (-2 / len(result.spins) * self.pairs.multiplicities[:, None]).astype(np.float32)
        for spin in result.spins:
            orbitals, n_occ, first = spin.orbitals, len(spin.fitted), 0
            spin.fitted[range(n_occ), range(n_occ), : self.n_aux] -= fit_coeffs[: self.n_aux]
            half = self._half(n_occ)
            np.matmul(orbitals, spin.fitted.reshape(n_occ, -1), out=half.reshape(len(half), -1))
            for mu, partners in enumerate(self.pairs.stored):
                rows = slice(first, first := first + partners.sum())
                weights = self.integrals[rows, : half.shape[2]]
                if spin is result.spins[0]:
                    np.matmul(orbitals[partners] * factors[rows], half[mu], out=weights)
                else:
                    weights += (orbitals[partners] * factors[rows]) @ half[mu]
        return gradient + self.aux.gradient(shell_pairs, self.integrals)

    def _half(self, n_occ: int) -> Floats32:
        """Return a buffer for (μi|P), whose last axis is padded to whole SIMD vectors."""
        shape = (len(self.pairs.rows), n_occ, simd.padded(self.n_aux, simd.F32_WIDTH))
        return self.workspace.array("half", shape, np.float32)

    def _fit(self, y: Any, precision: type) -> _PairFit:
        """Fit some rows of y, (n_products, n_aux), which are overwritten.

        z is found in the precision of y, and the rest in `precision`.
        """
        z = _times_triangle(y, self._factors[y.dtype.type][0], transposed=True)
        energy = self.alpha * np.vdot(z, z)
        l_inverse, lr_factor, fitted_lr_factor = self._factors[precision]
        z = z.astype(precision, copy=False)
        long_range = z @ lr_factor
        energy += self.beta * np.square(long_range).sum(dtype=float)
        coefficients = _times_triangle(z, l_inverse, transposed=False)
        fitted = long_range @ fitted_lr_factor.T
        fitted += self.alpha * coefficients
        return _PairFit(-float(energy), coefficients, long_range, fitted)

    def _metric_gradient(self, result: ExchangeResult) -> Floats:
        """Return the gradient terms (n_atoms, 3) from the derivatives of V and W."""
        products = [part for spin in result.spins for part in (spin.offdiag, spin.diag)]
        counts = np.sqrt(np.array([2, 1] * len(result.spins), np.float32) / len(result.spins))
        coefficients, long_range = (
            np.vstack([count * part for count, part in zip(counts, parts, strict=True)], dtype="f4")
            for parts in ([p.coefficients for p in products], [p.long_range for p in products])
        )
        outer = coefficients.T @ coefficients
        de_dmetric = self._factors[np.float32][2] @ (2 * (long_range.T @ coefficients))
        de_dmetric += self.alpha * outer
        gradient = self.aux.gradient(self._aux_as_pairs, de_dmetric)
        if self._lr_aux:
            gradient -= self.beta * self._lr_aux.gradient(self._aux_as_pairs, outer)
        return gradient


def _times_triangle(rows: Any, lower: Any, transposed: bool) -> Any:
    """Return `rows` times a lower triangular matrix or its transpose, overwriting them."""
    trmm = blas.strmm if rows.dtype == np.float32 else blas.dtrmm
    return trmm(1.0, lower, rows.T, lower=True, trans_a=not transposed, overwrite_b=True).T


def _pivoted_cholesky(matrix: Floats) -> Floats:
    """Return a thin G with G Gᵀ close to a positive semidefinite matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix.T, _LONG_RANGE_TOLERANCE, True, True)
    return np.tril(factor[:, :rank])[np.argsort(pivots)]
