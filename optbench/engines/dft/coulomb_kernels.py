"""Compiled kernels for the three-centre Coulomb integrals (μν|P), by McMurchie and Davidson.

    (μν|P) = Σ_tuv E_tuv (Λ_tuv|P)

`shell_pairs` gives the coefficients E of the Hermite Gaussians Λ. Two unit Gaussian charges of
exponents p and q, a distance r apart, repel by erf(√α r) / r, with 1/α = 1/p + 1/q. The integrals
(Λ_tuv|P) follow from its derivatives, by the recurrence

    R[n; 0, 0, 0] = 2 √(α/π) (-2α)ⁿ F_n(α r²),
    R[n; t + 1, u, v] = x R[n + 1; t, u, v] + t R[n + 1; t - 1, u, v],

where F_n is the Boys function. The eight shells P of a group (see `aux_shells`) are computed at
once, one in each SIMD lane. Any angular momenta will do.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import factorial, hyp1f1

from optbench.conformer import Floats, Ints
from optbench.engines.dft import shells
from optbench.engines.dft.simd import (
    F64_WIDTH,
    any_below,
    broadcast,
    gather,
    kernel,
    load,
    rint,
    sqrt,
    store,
    sum_lanes,
    where_below,
)

STRIDE = 4 * F64_WIDTH  # the kernels take this many columns at a time
_BOYS_CUTOFF = 36.0  # beyond this α r², two Gaussians interact as point multipoles
_BOYS_STEPS = 16  # entries of the Boys function's table in one unit of its argument
_TAYLOR_TERMS = 6  # of the series that interpolates that table


class RecurrenceTables(NamedTuple):
    """The Boys function's table, and the indices and coefficients of the recurrences."""

    boys: Floats  # (order, argument, Taylor coefficients and then exp(-argument))
    lower: Ints  # for each Hermite function: an axis, and the functions one and two steps down it
    counts: Floats  # the factor t on the second of those
    product_index: Ints  # the index of the product of two monomials
    terms: Ints  # where the monomials of each solid harmonic start in the two arrays below
    monomials: Ints
    weights: Floats


@functools.cache
def tables(order: int, momentum: int) -> RecurrenceTables:
    """Return the tables for Hermite Gaussians up to an order and shells P up to a momentum."""
    n_max = max(order, 1) + max(momentum, 1)
    grid = np.arange(_BOYS_CUTOFF * _BOYS_STEPS + 1) / _BOYS_STEPS
    n = np.arange(n_max + _TAYLOR_TERMS)[:, None]
    exact = hyp1f1(n + 0.5, n + 1.5, -grid) / (2 * n + 1)
    series = [exact[k : k + n_max + 1] / factorial(k) for k in range(_TAYLOR_TERMS)]
    boys = np.stack([*series, np.broadcast_to(np.exp(-grid), series[0].shape)], axis=2)
    all_powers = shells.powers_up_to(n_max)
    axes = (all_powers > 0).argmax(axis=1)
    down = [
        shells.monomial_index(np.maximum(all_powers - k * np.eye(3, dtype=int)[axes], 0))
        for k in (1, 2)
    ]
    aux_powers = shells.powers_up_to(max(momentum, 1))
    columns = [
        (shells.monomial_index(shells.powers(degree))[column != 0], column[column != 0])
        for degree in range(momentum + 1)
        for column in shells.harmonics(degree).T
    ]
    return RecurrenceTables(
        np.ascontiguousarray(boys),
        np.column_stack([axes, *down]).astype(np.uint32),
        all_powers[np.arange(len(all_powers)), axes].astype(np.float64) - 1,
        shells.monomial_index(aux_powers[:, None] + shells.powers_up_to(order)).astype(np.uint32),
        shells.offsets([len(weights) for _, weights in columns]).astype(np.uint32),
        np.concatenate([monomials for monomials, _ in columns]).astype(np.uint32),
        np.concatenate([weights for _, weights in columns]),
    )


@kernel
def _hermite_integrals(
    order: int, centre: Any, groups: Any, aux: Any, constants: Any, work: Any, out: Any, row: int
) -> None:
    """Write (Λ_tuv|P) for one primitive pair to `out`, (n_hermite, n_aux), from `row` on.

    `centre` is the pair's x, y, z and 1/p, and t + u + v runs up to `order`.
    """
    boys, lower, counts, product_index, terms, monomials, weights = constants
    radial, hermite = 3, 4 + len(boys)  # the parts of `work`, after the offset's x, y and z
    for group in range(len(groups)):
        momentum, first, last = groups[group, 0], groups[group, 1], groups[group, 2]
        n_max = order + momentum
        r_squared = broadcast(work, 1e-30)
        for axis in range(3):
            offset = centre[axis] - load(aux, 5 * first + axis)
            store(work, axis, offset)
            r_squared += offset * offset
        # The derivatives of erf(√α r)/r by r²/2, summed over the primitives of P.
        for n in range(n_max + 1):
            store(work, radial + n, 0.0)
        inverse_r_squared, table = 1 / r_squared, boys[n_max]
        for primitive in range(first, last):
            inverse_alpha = centre[3] + load(aux, 5 * primitive + 3)
            weight = load(aux, 5 * primitive + 4)
            asymptotic = weight * sqrt(inverse_r_squared)
            if not any_below(r_squared, _BOYS_CUTOFF * inverse_alpha):
                for n in range(n_max + 1):
                    store(work, radial + n, load(work, radial + n) + asymptotic)
                    asymptotic *= (-1 - 2 * n) * inverse_r_squared
                continue
            alpha = 1 / inverse_alpha
            argument = alpha * r_squared
            argument = where_below(argument, _BOYS_CUTOFF, argument, _BOYS_CUTOFF)
            nearest = rint(argument * _BOYS_STEPS)
            step = nearest * (1 / _BOYS_STEPS) - argument
            value, exp_minus = gather(table, nearest, _TAYLOR_TERMS - 1), broadcast(work, 1.0)
            for k in range(_TAYLOR_TERMS - 1, 0, -1):
                value = value * step + gather(table, nearest, k - 1)
                exp_minus = exp_minus * step * (1 / k) + 1
            exp_minus *= gather(table, nearest, _TAYLOR_TERMS)
            for n in range(n_max, -1, -1):  # F_(n-1)(T) = (2 T F_n(T) + exp(-T)) / (2n - 1)
                store(work, hermite + n, value)
                value = (2 * argument * value + exp_minus) * (1 / (2 * n - 1))
            scale = weight * sqrt(alpha * (4 / np.pi))
            for n in range(n_max + 1):
                term = where_below(
                    argument, _BOYS_CUTOFF, scale * load(work, hermite + n), asymptotic
                )
                store(work, radial + n, load(work, radial + n) + term)
                scale *= -2 * alpha
                asymptotic *= (-1 - 2 * n) * inverse_r_squared
        # From those, the derivatives by x, y and z.
        for degree in range(n_max + 1):
            for t in range((degree + 1) * (degree + 2) * (degree + 3) // 6 - 1, 0, -1):
                at = np.uint64(t)
                value = load(work, lower[at, 0]) * load(work, hermite + lower[at, 1])
                store(work, hermite + t, value + counts[at] * load(work, hermite + lower[at, 2]))
            store(work, hermite, load(work, radial + n_max - degree))
        # Hobson's theorem: Y(r) exp(-q r²) is proportional to Y(∇) exp(-q r²) for a harmonic Y.
        n_hermite = (order + 1) * (order + 2) * (order + 3) // 6
        for m in range(2 * momentum + 1):
            column = groups[group, 3] + m * groups[group, 4]
            begin, end = terms[momentum * momentum + m], terms[momentum * momentum + m + 1]
            for t in range(n_hermite):
                value = weights[begin] * load(work, hermite + product_index[monomials[begin], t])
                term_at = np.uint64(begin + 1)
                while term_at < end:
                    value += weights[term_at] * load(
                        work, hermite + product_index[monomials[term_at], t]
                    )
                    term_at += np.uint64(1)
                store(out, (row + t, column), value)


@kernel
def integrals(
    order: int, starts: Any, centres: Any, expansions: Any, aux: Any, scratch: Any, out: Any
) -> None:
    """Write (μν|P) of some shell pairs to `out`, (n_shell_pairs * n_products, n_aux)."""
    (groups, primitives, constants), (work, r_tuv) = aux, scratch
    n_hermite, n_products = expansions.shape[1:3]
    for pair in range(len(starts) - 1):
        first, count = starts[pair], starts[pair + 1] - starts[pair]
        for k in range(count):
            _hermite_integrals(
                order, centres[first + k], groups, primitives, constants, work, r_tuv, k * n_hermite
            )
        for column in range(0, out.shape[1], STRIDE):
            for product in range(n_products):
                a = b = c = d = broadcast(out, 0.0)
                for k in range(count):
                    coefficients = expansions[first + k]
                    for t in range(n_hermite):
                        weight, row = coefficients[t, product, 0], k * n_hermite + t
                        a += weight * load(r_tuv, (row, column))
                        b += weight * load(r_tuv, (row, column + F64_WIDTH))
                        c += weight * load(r_tuv, (row, column + 2 * F64_WIDTH))
                        d += weight * load(r_tuv, (row, column + 3 * F64_WIDTH))
                row = pair * n_products + product
                store(out, (row, column), a)
                store(out, (row, column + F64_WIDTH), b)
                store(out, (row, column + 2 * F64_WIDTH), c)
                store(out, (row, column + 3 * F64_WIDTH), d)


@kernel
def integral_derivatives(
    order: int,
    starts: Any,
    centres: Any,
    expansions: Any,
    aux: Any,
    scratch: Any,
    weights: Any,
    pair_grad: Any,
    aux_grad: Any,
) -> None:
    """Differentiate Σ weights[μν, P] (μν|P), without storing the derivative integrals.

    `pair_grad`, (n_primitives, 6), gets the derivatives by each primitive pair's centre and by the
    separation of its atoms. Those by the centres of the P are added to `aux_grad`, (3, n_aux).
    """
    (groups, primitives, constants), (work, r_tuv) = aux, scratch
    n_hermite, n_products = expansions.shape[1:3]
    zero, product_index = broadcast(weights, 0.0), constants.product_index
    first_row = np.int64(0)  # a literal would have `_hermite_integrals` compiled a second time
    for pair in range(len(starts) - 1):
        for k in range(starts[pair], starts[pair + 1]):
            _hermite_integrals(
                order + 1, centres[k], groups, primitives, constants, work, r_tuv, first_row
            )
            coefficients = expansions[k]
            sum_x = sum_y = sum_z = sep_x = sep_y = sep_z = zero
            for column in range(0, weights.shape[1], F64_WIDTH):
                x = y = z = zero
                for t in range(n_hermite):
                    weighted = dx = dy = dz = zero
                    for product in range(n_products):
                        weight = load(weights, (pair * n_products + product, column))
                        weighted += coefficients[t, product, 0] * weight
                        dx += coefficients[t, product, 1] * weight
                        dy += coefficients[t, product, 2] * weight
                        dz += coefficients[t, product, 3] * weight
                    r_t = load(r_tuv, (t, column))
                    sep_x += dx * r_t
                    sep_y += dy * r_t
                    sep_z += dz * r_t
                    x += weighted * load(r_tuv, (product_index[1, t], column))
                    y += weighted * load(r_tuv, (product_index[2, t], column))
                    z += weighted * load(r_tuv, (product_index[3, t], column))
                store(aux_grad, (0, column), load(aux_grad, (0, column)) - x)
                store(aux_grad, (1, column), load(aux_grad, (1, column)) - y)
                store(aux_grad, (2, column), load(aux_grad, (2, column)) - z)
                sum_x, sum_y, sum_z = sum_x + x, sum_y + y, sum_z + z
            for axis, vector in enumerate((sum_x, sum_y, sum_z, sep_x, sep_y, sep_z)):
                pair_grad[k, axis] = sum_lanes(vector)


@kernel
def put_rows(block: Any, start: int, stop: int, rows: Any, matrix: Any) -> None:
    """Write block[:, start:stop] to some rows of a matrix, and zeros to the rest of those rows."""
    for k in range(len(rows)):
        source, target = block[k, start:stop], matrix[rows[k]]
        for column in range(len(source)):
            target[column] = source[column]
        target[len(source) :] = 0


@kernel
def take_rows(matrix: Any, rows: Any, n_columns: int, block: Any) -> None:
    """Copy the first columns of some rows of a matrix to those of `block`."""
    for k in range(len(rows)):
        source, target = matrix[rows[k]], block[k]
        for column in range(n_columns):
            target[column] = source[column]


@kernel
def matrix_times_vector(matrix: Any, vector: Any, out: Any) -> None:
    """Write matrix @ vector, summing a float32 matrix in float64."""
    for row in range(len(matrix)):
        summed = 0.0
        for column in range(len(vector)):
            summed += matrix[row, column] * vector[column]
        out[row] = summed


@kernel
def vector_times_matrix(vector: Any, matrix: Any, out: Any) -> None:
    """Add vector @ matrix to `out`, summing a float32 matrix in float64."""
    for row in range(len(matrix)):
        weight = vector[row]
        for column in range(len(out)):
            out[column] += weight * matrix[row, column]
