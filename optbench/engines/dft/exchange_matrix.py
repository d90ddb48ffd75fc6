"""The whole exchange matrix in float32, for SCF iterations on a few fitting functions."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular

from optbench.conformer import Floats
from optbench.engines.dft.exchange import Exchange
from optbench.engines.dft.shells import Singles, single

_LEAST_SHARE = 1e-4  # of exchange in the model, so that B exists for a functional that has none


class ExchangeMatrix:
    """Holds B, (pairs, P), with B Bᵀ the exchange integrals."""

    def __init__(self, exchange: Exchange) -> None:
        self.exchange = exchange
        least = min(exchange.full_share, exchange.full_share + exchange.long_share)
        share = exchange.full_share + (_LEAST_SHARE if least < _LEAST_SHARE else 0.0)
        kernel = share * exchange.inverse.T @ exchange.inverse
        kernel += exchange.long_share * exchange.far_fitted @ exchange.far_fitted.T
        root = cholesky(kernel, check_finite=False)
        to_coulomb = solve_triangular(root, exchange.inverse.T, trans="T")
        self._coulomb = single(4 * to_coulomb @ to_coulomb.T)  # between two Bs, it gives J
        values = exchange.workspace.array("factors", exchange.values.shape, np.float32)
        values[:] = exchange.values
        values[:, exchange.charges.spherical] = exchange.spherical
        self._factors = blas.strmm(1.0, single(root), values.T, overwrite_b=True).T
        self._half = np.empty(0, np.float32)

    def of(self, orbitals: Floats) -> Floats:
        """Return the exchange part of the Fock matrix, for the density 2 C Cᵀ."""
        self._half = self.exchange.half(single(orbitals), self._factors, "model")
        flat = self._half.reshape(len(orbitals), -1)
        return -(flat @ flat.T).astype(np.float64)

    def coulomb_response(self, change: Floats) -> Singles:
        """Return how J C follows a change of the orbitals C that `of` had last."""
        half = self._half.reshape(change.size, -1)
        return (half @ (self._coulomb @ (single(change).ravel() @ half))).reshape(change.shape)
