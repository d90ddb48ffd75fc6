"""Kernels for the Coulomb integrals between products of shells and single shells.

The single shells are `Charges`: fitting functions, or nuclei. They come in groups of eight with one
angular momentum, and a group is computed at once. Any angular momenta will do.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
from scipy.special import factorial, hyp1f1

from optbench.conformer import Floats, Ints
from optbench.engines.dft import shells
from optbench.engines.dft.lanes import (
    DOUBLES,
    any_below,
    filled,
    gather,
    if_below,
    kernel,
    load,
    rounded,
    sqrt,
    store,
    total,
)

STRIDE = 4 * DOUBLES  # the kernels take this many columns at a time
_FAR = 36.0  # beyond this argument of Boys' function, two Gaussians meet as point multipoles
_STEPS = 16  # of the table of Boys' function, in one unit of its argument
_TERMS = 6  # of its Taylor series


class Tables(NamedTuple):
    """The constants of the recurrences."""

    boys: Floats  # (order, argument, Taylor coefficients and then exp(-argument))
    lower: Ints  # for each Hermite function: an axis, and the functions one and two steps down it
    counts: Floats  # the weight of the second of those
    sums: Ints  # the position of the product of two monomials
    terms: Ints  # where the monomials of each solid harmonic start in the two arrays below
    monomials: Ints
    weights: Floats


@functools.cache
def tables(order: int, momentum: int) -> Tables:
    """Return the constants for Hermite functions up to an order and charges up to a momentum."""
    highest = max(order, 1) + max(momentum, 1)
    grid, n = np.arange(_FAR * _STEPS + 1) / _STEPS, np.arange(highest + _TERMS)[:, None]
    exact = hyp1f1(n + 0.5, n + 1.5, -grid) / (2 * n + 1)
    series = [exact[k : k + highest + 1] / factorial(k) for k in range(_TERMS)]
    boys = np.stack([*series, np.broadcast_to(np.exp(-grid), series[0].shape)], axis=2)
    every = shells.powers_up_to(highest)
    axes = (every > 0).argmax(axis=1)
    down = [shells.position(np.maximum(every - k * np.eye(3, dtype=int)[axes], 0)) for k in (1, 2)]
    own = shells.powers_up_to(max(momentum, 1))
    columns = [
        (shells.position(shells.powers(degree))[column != 0], column[column != 0])
        for degree in range(momentum + 1)
        for column in shells.harmonics(degree).T
    ]
    return Tables(
        np.ascontiguousarray(boys),
        np.column_stack([axes, *down]).astype(np.uint32),
        every[np.arange(len(every)), axes].astype(np.float64) - 1,
        shells.position(own[:, None] + shells.powers_up_to(order)).astype(np.uint32),
        shells.starts([len(weights) for _, weights in columns]).astype(np.uint32),
        np.concatenate([monomials for monomials, _ in columns]).astype(np.uint32),
        np.concatenate([weights for _, weights in columns]),
    )


@kernel
def _potentials(
    order: int, site: Any, groups: Any, charges: Any, known: Any, work: Any, out: Any, row: int
) -> None:
    """Write the integrals of a site's Hermite functions with every charge, from a row on."""
    boys, lower, counts, sums, terms, monomials, weights = known
    radial, hermite = 3, 4 + len(boys)  # the parts of `work`, after the offset's x, y and z
    for group in range(len(groups)):
        momentum, first, last = groups[group, 0], groups[group, 1], groups[group, 2]
        top = order + momentum
        squared = filled(work, 1e-30)
        for axis in range(3):
            offset = site[axis] - load(charges, 5 * first + axis)
            store(work, axis, offset)
            squared += offset * offset
        # The derivatives of erf(√α r)/r by r²/2, summed over the charges' primitives.
        for n in range(top + 1):
            store(work, radial + n, 0.0)
        inverse, table = 1 / squared, boys[top]
        for primitive in range(first, last):
            spread, weight = (
                site[3] + load(charges, 5 * primitive + 3),
                load(charges, 5 * primitive + 4),
            )
            far = weight * sqrt(inverse)
            if not any_below(squared, _FAR * spread):
                for n in range(top + 1):
                    store(work, radial + n, load(work, radial + n) + far)
                    far *= (-1 - 2 * n) * inverse
                continue
            alpha = 1 / spread
            argument = alpha * squared
            argument = if_below(argument, _FAR, argument, _FAR)
            nearest = rounded(argument * _STEPS)
            step = nearest * (1 / _STEPS) - argument
            value, decay = gather(table, nearest, _TERMS - 1), filled(work, 1.0)
            for k in range(_TERMS - 1, 0, -1):
                value = value * step + gather(table, nearest, k - 1)
                decay = decay * step * (1 / k) + 1
            decay *= gather(table, nearest, _TERMS)
            for n in range(top, -1, -1):
                store(work, hermite + n, value)
                value = (2 * argument * value + decay) * (1 / (2 * n - 1))
            scale = weight * sqrt(alpha * (4 / np.pi))
            for n in range(top + 1):
                term = if_below(argument, _FAR, scale * load(work, hermite + n), far)
                store(work, radial + n, load(work, radial + n) + term)
                scale *= -2 * alpha
                far *= (-1 - 2 * n) * inverse
        # From those, the derivatives by x, y and z.
        for degree in range(top + 1):
            for t in range((degree + 1) * (degree + 2) * (degree + 3) // 6 - 1, 0, -1):
                at = np.uint64(t)
                value = load(work, lower[at, 0]) * load(work, hermite + lower[at, 1])
                store(work, hermite + t, value + counts[at] * load(work, hermite + lower[at, 2]))
            store(work, hermite, load(work, radial + top - degree))
        # A solid harmonic times a Gaussian is that harmonic of derivatives, on the Gaussian.
        size = (order + 1) * (order + 2) * (order + 3) // 6
        for m in range(2 * momentum + 1):
            column = groups[group, 3] + m * groups[group, 4]
            begin, end = terms[momentum * momentum + m], terms[momentum * momentum + m + 1]
            for t in range(size):
                value = weights[begin] * load(work, hermite + sums[monomials[begin], t])
                term_at = np.uint64(begin + 1)
                while term_at < end:
                    value += weights[term_at] * load(work, hermite + sums[monomials[term_at], t])
                    term_at += np.uint64(1)
                store(out, (row + t, column), value)


@kernel
def integrals(
    order: int, starts: Any, sites: Any, expansions: Any, charges: Any, scratch: Any, out: Any
) -> None:
    """Write the integrals of some pairs of shells to `out`, (pairs x products, charges)."""
    (groups, primitives, known), (work, potentials) = charges, scratch
    size, products = expansions.shape[1:3]
    for pair in range(len(starts) - 1):
        first, count = starts[pair], starts[pair + 1] - starts[pair]
        for k in range(count):
            _potentials(
                order, sites[first + k], groups, primitives, known, work, potentials, k * size
            )
        for column in range(0, out.shape[1], STRIDE):
            for product in range(products):
                a = b = c = d = filled(out, 0.0)
                for k in range(count):
                    own = expansions[first + k]
                    for t in range(size):
                        weight, row = own[t, product, 0], k * size + t
                        a += weight * load(potentials, (row, column))
                        b += weight * load(potentials, (row, column + DOUBLES))
                        c += weight * load(potentials, (row, column + 2 * DOUBLES))
                        d += weight * load(potentials, (row, column + 3 * DOUBLES))
                row = pair * products + product
                store(out, (row, column), a)
                store(out, (row, column + DOUBLES), b)
                store(out, (row, column + 2 * DOUBLES), c)
                store(out, (row, column + 3 * DOUBLES), d)


@kernel
def slopes(
    order: int,
    starts: Any,
    sites: Any,
    expansions: Any,
    charges: Any,
    scratch: Any,
    weights: Any,
    by_site: Any,
    by_charge: Any,
) -> None:
    """Differentiate the sum of `weights` times the integrals, which are never written out.

    `by_site` gets the derivatives by each site's centre and by the vector between its atoms.
    `by_charge`, (3, charges), has those by the charges' centres added to it.
    """
    (groups, primitives, known), (work, potentials) = charges, scratch
    size, products = expansions.shape[1:3]
    zero, sums = filled(weights, 0.0), known.sums
    top = np.int64(0)  # a literal would have `_potentials` compiled a second time
    for pair in range(len(starts) - 1):
        for k in range(starts[pair], starts[pair + 1]):
            _potentials(order + 1, sites[k], groups, primitives, known, work, potentials, top)
            own = expansions[k]
            all_x = all_y = all_z = apart_x = apart_y = apart_z = zero
            for column in range(0, weights.shape[1], DOUBLES):
                x = y = z = zero
                for t in range(size):
                    plain = dx = dy = dz = zero
                    for product in range(products):
                        weight = load(weights, (pair * products + product, column))
                        plain += own[t, product, 0] * weight
                        dx += own[t, product, 1] * weight
                        dy += own[t, product, 2] * weight
                        dz += own[t, product, 3] * weight
                    potential = load(potentials, (t, column))
                    apart_x += dx * potential
                    apart_y += dy * potential
                    apart_z += dz * potential
                    x += plain * load(potentials, (sums[1, t], column))
                    y += plain * load(potentials, (sums[2, t], column))
                    z += plain * load(potentials, (sums[3, t], column))
                store(by_charge, (0, column), load(by_charge, (0, column)) - x)
                store(by_charge, (1, column), load(by_charge, (1, column)) - y)
                store(by_charge, (2, column), load(by_charge, (2, column)) - z)
                all_x, all_y, all_z = all_x + x, all_y + y, all_z + z
            for axis, lanes in enumerate((all_x, all_y, all_z, apart_x, apart_y, apart_z)):
                by_site[k, axis] = total(lanes)


@kernel
def times_vector(matrix: Any, vector: Any, out: Any) -> None:
    """Write matrix @ vector, summing a float32 matrix in float64."""
    for row in range(len(matrix)):
        found = 0.0
        for column in range(len(vector)):
            found += matrix[row, column] * vector[column]
        out[row] = found


@kernel
def vector_times(vector: Any, matrix: Any, out: Any) -> None:
    """Add vector @ matrix to `out`, summing a float32 matrix in float64."""
    for row in range(len(matrix)):
        weight = vector[row]
        for column in range(len(out)):
            out[column] += weight * matrix[row, column]
