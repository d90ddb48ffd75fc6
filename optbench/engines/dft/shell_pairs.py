"""Products of two shells, expanded in Hermite Gaussians by the McMurchie-Davidson scheme.

Two primitives with exponents a and b at A and B give Hermite Gaussians Λ_t of exponent p = a + b at
P = (a A + b B) / p. Along each axis, their product is Σ_t E[i, j, t] Λ_t, with

    E[0, 0, 0] = exp(-a b (A - B)² / p),
    E[i + 1, j, t] = E[i, j, t - 1] / 2p + (P - A) E[i, j, t] + (t + 1) E[i, j, t + 1],

and likewise for j with P - B.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.engines.dft.shells import harmonics, powers, powers_up_to
from optbench.engines.dft.simd import kernel


@dataclass(frozen=True)
class ShellPairs:
    """One class of shell pairs, with the same two angular momenta, and their primitive pairs."""

    momenta: tuple[int, int]
    rows: Ints  # (n_shell_pairs, n_products): the row of each product μν in the integrals
    starts: Ints  # (n_shell_pairs + 1,): the offsets of each pair's primitives below
    atoms: Ints  # (2, n_primitives)
    exponents: Floats  # (2, n_primitives)
    coefficients: Floats  # (n_primitives,): products of two contraction coefficients
    cartesian: bool = False

    def centres(self, nuclei: Floats) -> Floats:
        """Return the centre P and 1/p of each primitive pair, (n_primitives, 4)."""
        inverse = 1 / self.exponents.sum(axis=0)
        centres = np.einsum("kn,knx->nx", self.exponents * inverse, nuclei[self.atoms])
        return np.ascontiguousarray(np.column_stack([centres, inverse]))

    def expansions(self, nuclei: Floats, derivatives: bool = False) -> Floats:
        """Return the coefficients of unit Hermite Gaussians in each product of two AOs.

        The shape is (n_primitives, n_hermite, n_products, 1). With `derivatives` the last axis has
        three more entries: the derivatives by A - B.
        """
        l_a, l_b = self.momenta
        table = self._hermite_coefficients(nuclei)
        tables = [table[:-1], self._separation_derivative(table)] if derivatives else [table[:-1]]
        spherical = np.kron(harmonics(l_a, self.cartesian), harmonics(l_b, self.cartesian))
        monomials, products = spherical.nonzero()
        first, second = np.divmod(monomials, len(powers(l_b)))
        terms = np.column_stack([powers(l_a)[first], powers(l_b)[second], products])
        weights = self.coefficients * (np.pi / self.exponents.sum(axis=0)) ** 1.5
        n_hermite = len(powers_up_to(l_a + l_b))
        out = np.zeros((len(weights), n_hermite, spherical.shape[1], 4 if derivatives else 1))
        by_primitive = np.ascontiguousarray(np.transpose(tables, (5, 0, 4, 1, 2, 3)))
        _multiply_axes(by_primitive, terms, spherical[monomials, products], weights, out)
        return out

    def _hermite_coefficients(self, nuclei: Floats) -> Floats:
        """Return E[i, j, t, axis, primitive], with i up to l_a + 1 for the derivatives."""
        (l_a, l_b), (a, b) = self.momenta, self.exponents
        separation = (nuclei[self.atoms[0]] - nuclei[self.atoms[1]]).T
        p = a + b
        table = np.zeros((l_a + 2, l_b + 1, l_a + l_b + 2, *separation.shape))
        counts = np.arange(1, table.shape[2])[:, None, None]

        def recur(lower: Floats, offset: Floats) -> Floats:
            higher = offset * lower
            higher[..., 1:, :, :] += lower[..., :-1, :, :] / (2 * p)
            higher[..., :-1, :, :] += counts * lower[..., 1:, :, :]
            return higher

        table[0, 0, 0] = np.exp(-a * b / p * separation**2)
        for i in range(l_a + 1):
            table[i + 1, 0] = recur(table[i, 0], -b / p * separation)
        for j in range(l_b):
            table[:, j + 1] = recur(table[:, j], a / p * separation)
        return table

    def _separation_derivative(self, table: Floats) -> Floats:
        """Return ∂E/∂(A - B) at fixed P: the derivative by A, minus the part due to moving P."""
        a, b = self.exponents
        derivative = 2 * a * table[1:]
        derivative[1:] -= np.arange(1, len(derivative))[:, None, None, None, None] * table[:-2]
        derivative[:, :, 1:] -= a / (a + b) * table[:-1, :, :-1]
        return derivative


@kernel
def _multiply_axes(tables: Any, terms: Any, factors: Any, weights: Any, out: Any) -> None:
    """Add the products E_x E_y E_z to `out`, which is the result of `ShellPairs.expansions`.

    `tables` holds E and its derivative, (n_primitives, 1 or 2, 3, i, j, t). Each of `terms` has the
    powers of two monomials and the product of AOs that they enter with one of `factors`.
    """
    for k in range(len(out)):
        e, slope = tables[k, 0], tables[k, -1]
        for term in range(len(terms)):
            ix, iy, iz = terms[term, 0], terms[term, 1], terms[term, 2]
            jx, jy, jz, product = terms[term, 3], terms[term, 4], terms[term, 5], terms[term, 6]
            weight = weights[k] * factors[term]
            for t in range(ix + jx + 1):
                for u in range(iy + jy + 1):
                    for v in range(iz + jz + 1):
                        degree, rest = t + u + v, u + v  # as in `shells.monomial_index`
                        at = degree * (degree + 1) * (degree + 2) // 6 + rest * (rest + 1) // 2 + v
                        x, y, z = e[0, ix, jx, t], e[1, iy, jy, u], e[2, iz, jz, v]
                        out[k, at, product, 0] += weight * x * y * z
                        if out.shape[3] > 1:
                            out[k, at, product, 1] += weight * slope[0, ix, jx, t] * y * z
                            out[k, at, product, 2] += weight * x * slope[1, iy, jy, u] * z
                            out[k, at, product, 3] += weight * x * y * slope[2, iz, jz, v]
