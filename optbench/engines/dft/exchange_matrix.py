"""Exchange in float32, for the model's SCF iterations on a small auxiliary basis."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas, cholesky, solve_triangular

from optbench.conformer import Floats
from optbench.engines.dft import simd
from optbench.engines.dft.exchange import FittedExchange
from optbench.engines.dft.half_transform import half_transform
from optbench.engines.dft.shells import Floats32, to_float32
from optbench.engines.dft.spins import Orbitals

_MIN_FRACTION = 1e-4  # of exchange in the model, so that B exists for a pure functional
_ROWS_AT_ONCE = 2048


class ExchangeMatrix:
    """Holds the factors B, (n_pairs, n_aux), of the scaled exchange integrals (μν|λσ) ≈ B Bᵀ.

    B Bᵀ = (μν|P) V⁻¹ (α V + β W) V⁻¹ (Q|λσ), in the notation of the module `exchange`. AO pairs
    below `threshold` are left out. The other methods use the orbitals last given to
    `transform`.
    """

    def __init__(self, exchange: FittedExchange, threshold: float) -> None:
        self.exchange, n_aux = exchange, exchange.n_aux
        smallest = min(exchange.alpha, exchange.alpha + exchange.beta)
        fraction = exchange.alpha + (_MIN_FRACTION if smallest < _MIN_FRACTION else 0.0)
        metric = fraction * exchange.l_inverse.T @ exchange.l_inverse
        metric += exchange.beta * exchange.fitted_lr_factor @ exchange.fitted_lr_factor.T
        factor = cholesky(metric, check_finite=False)
        to_coulomb = solve_triangular(factor, exchange.l_inverse.T, trans="T")
        padding = (0, simd.padded(n_aux, simd.F32_WIDTH) - n_aux)
        # Between two Bs, this gives J.
        self._coulomb = to_float32(np.pad(4 * to_coulomb @ to_coulomb.T, padding))
        factor32 = np.asfortranarray(to_float32(np.pad(factor, padding)))
        rows, self._partners = exchange.pairs.larger_than(threshold)
        self._factors = exchange.workspace.array("factors", (len(rows), len(factor32)), np.float32)
        s = exchange.double_columns
        for first in range(0, len(rows), _ROWS_AT_ONCE):
            some, part = (whole[first : first + _ROWS_AT_ONCE] for whole in (rows, self._factors))
            part[:] = exchange.integrals[some, : len(factor32)]
            part[:, s] = exchange.doubles[some, : s.stop - s.start]
            blas.strmm(1.0, factor32, part.T, overwrite_b=True)
        self._orbitals: list[Floats32] = []
        self._halves: list[Floats32] = []  # B_μiP of each spin, (n_ao, n_occ, n_aux)

    def transform(self, orbitals: Orbitals) -> None:
        """Transform one index of the factors to the given orbitals."""
        self._orbitals, self._halves = [to_float32(part) for part in orbitals], []
        for spin, part in enumerate(self._orbitals):
            shape = (*part.shape, self._factors.shape[1])
            half = self.exchange.workspace.array(f"model {spin}", shape, np.float32)
            self._halves.append(half_transform(part, self._factors, self._partners, half))

    def matrices(self) -> Floats:
        """Return exchange's part of the Fock matrix, -Σ_iP B_μiP B_νiP, (n_spins, n_ao, n_ao)."""
        flats = [half.reshape(len(half), -1) for half in self._halves]
        return -np.array([flat @ flat.T for flat in flats], np.float64)

    def applied(self) -> Orbitals:
        """Return exchange times the orbitals, -Σ_jP B_μjP B_ijP, without forming the matrix.

        This is occ-RI-K: Manzer, Horn, Mardirossian and Head-Gordon, J. Chem. Phys. 143, 024113.
        """
        flats = [half.reshape(len(half), -1) for half in self._halves]
        return [
            -(flat @ (orbitals.T @ flat).T).astype(np.float64)
            for flat, orbitals in zip(flats, self._orbitals, strict=True)
        ]

    def coulomb_response(self, changes: Orbitals) -> list[Floats32]:
        """Return δJ C for a change δC of the orbitals."""
        halves = [half.reshape(-1, half.shape[2]) for half in self._halves]
        terms = [to_float32(c).ravel() @ half for c, half in zip(changes, halves, strict=True)]
        potential = self._coulomb @ np.mean(terms, axis=0)
        return [(half @ potential).reshape(len(changes[0]), -1) for half in halves]
