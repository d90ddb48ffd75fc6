"""The exchange matrix in float32, for the model's SCF iterations on a small auxiliary basis."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular

from optbench.conformer import Floats
from optbench.engines.dft.exchange import FittedExchange
from optbench.engines.dft.shells import Floats32, to_float32

_MIN_FRACTION = 1e-4  # of exchange in the model, so that B exists for a pure functional


class ExchangeMatrix:
    """Holds the factors B, (n_pairs, n_aux), of the scaled exchange integrals (μν|λσ) ≈ B Bᵀ.

    B Bᵀ = (μν|P) V⁻¹ (α V + β W) V⁻¹ (Q|λσ), in the notation of the module `exchange`.
    """

    def __init__(self, exchange: FittedExchange) -> None:
        self.exchange = exchange
        smallest = min(exchange.alpha, exchange.alpha + exchange.beta)
        fraction = exchange.alpha + (_MIN_FRACTION if smallest < _MIN_FRACTION else 0.0)
        metric = fraction * exchange.l_inverse.T @ exchange.l_inverse
        metric += exchange.beta * exchange.fitted_lr_factor @ exchange.fitted_lr_factor.T
        factor = cholesky(metric, check_finite=False)
        to_coulomb = solve_triangular(factor, exchange.l_inverse.T, trans="T")
        self._coulomb = to_float32(4 * to_coulomb @ to_coulomb.T)  # between two Bs, it gives J
        integrals = exchange.workspace.array("factors", exchange.integrals.shape, np.float32)
        integrals[:] = exchange.integrals
        integrals[:, exchange.aux.s_columns] = exchange.s_integrals
        self._factors = blas.strmm(1.0, to_float32(factor), integrals.T, overwrite_b=True).T
        self._half = np.empty(0, np.float32)

    def build(self, orbitals: Floats) -> Floats:
        """Return exchange's part of the Fock matrix, -Σ_iP B_μiP B_νiP, (n_ao, n_ao)."""
        self._half = self.exchange.half_transform(to_float32(orbitals), self._factors, "model")
        flat = self._half.reshape(len(orbitals), -1)
        return -(flat @ flat.T).astype(np.float64)

    def coulomb_response(self, change: Floats) -> Floats32:
        """Return δJ C, (n_ao, n_occ), for a change δC of the orbitals last given to `build`."""
        half = self._half.reshape(change.size, -1)
        return (half @ (self._coulomb @ (to_float32(change).ravel() @ half))).reshape(change.shape)
