"""Basis functions and their derivatives on grid points, in float32 and for any angular momentum.

Points are (4, a multiple of 16): x, y, z, and a factor on every value there. Values are
(components, functions, points): the function, its derivatives by x, y and z, and for a gradient
those by xx, xy, xz, yy, yz and zz.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy.special import perm

from optbench.conformer import Floats, Ints
from optbench.engines.dft import lanes, shells
from optbench.engines.dft.lanes import SINGLES, filled, if_below, kernel, load, store
from optbench.engines.dft.shells import Shells, Singles

_VANISHED = 22.0  # exp(-this) counts as zero


class Functions:
    """A basis set, ready to be evaluated."""

    def __init__(self, basis: Shells, most_points: int) -> None:
        highest = int(basis.momenta.max())
        self._shells = (basis.atoms, basis.momenta, basis.primitives)
        self._radial = np.column_stack([basis.exponents, basis.coefficients]).astype(np.float32)
        self._polynomials = _polynomials(highest, basis.cartesian)
        rows = len(shells.powers_up_to(highest + 1)) + 10 * len(shells.powers(highest))
        self._work = lanes.zeros((rows, SINGLES), np.float32)
        self._buffer = lanes.zeros((10 * basis.functions[-1] * most_points,), np.float32)

    def values(self, points: Singles, nuclei: Singles, chosen: Ints, shape: Any) -> Singles:
        """Return the values of the chosen shells. The next call overwrites them."""
        out = self._buffer[: math.prod(shape)].reshape(shape)
        _values(
            points, nuclei, chosen, self._shells, self._radial, self._polynomials, self._work, out
        )
        return out

    def sizes(self, points: Singles, nuclei: Singles, weights: Singles) -> Floats:
        """Return about Σ weight |function| over the points, for each shell."""
        out = np.empty(len(self._shells[0]))
        _sizes(points, nuclei, weights, self._shells, self._radial, out)
        return out


@functools.cache
def _polynomials(highest: int, cartesian: bool) -> tuple[Any, ...]:
    """Return how to raise monomials, and each derivative of each harmonic as a sum of them."""
    every = shells.powers_up_to(highest)
    axes = (every > 0).argmax(axis=1)
    lower = shells.position(np.maximum(every - np.eye(3, dtype=int)[axes], 0))
    monomials, weights = [], []
    for momentum in range(highest + 1):
        own = shells.powers(momentum)
        for harmonic in shells.harmonics(momentum, cartesian).T:
            for derivative in shells.powers_up_to(2):
                factors = harmonic * perm(own, derivative).prod(axis=1)
                monomials.append(shells.position(own[factors != 0] - derivative))
                weights.append(factors[factors != 0])
    return (
        np.column_stack([axes + 1, lower]).astype(np.uint32),
        shells.starts([len(part) for part in weights]),
        np.concatenate(monomials).astype(np.uint32),
        np.concatenate(weights).astype(np.float32),
        shells.starts([shells.size_of(momentum, cartesian) for momentum in range(highest + 1)]),
    )


@kernel
def _decay(x: Any) -> Any:
    """Return exp(-x)."""
    capped = if_below(x, _VANISHED, x, _VANISHED)
    twos = lanes.rounded(capped * -1.4426950408889634)
    rest = (twos * -0.693359375 - capped) + twos * 2.1219444005469057e-4  # ln 2 in two parts
    series = rest * (1 / 5040) + 1 / 720
    for factor in (1 / 120, 1 / 24, 1 / 6, 0.5, 1.0, 1.0):
        series = series * rest + factor
    return if_below(x, _VANISHED, series * lanes.two_to_the(twos), 0.0)


@kernel
def _sizes(points: Any, nuclei: Any, weights: Any, basis: Any, radial: Any, out: Any) -> None:
    atoms, momenta, primitives = basis
    for shell in range(len(atoms)):
        atom, found = atoms[shell], filled(points, 0.0)
        widest = primitives[shell]
        for primitive in range(widest, primitives[shell + 1]):
            if radial[primitive, 0] < radial[widest, 0]:
                widest = primitive
        for start in range(0, points.shape[1], SINGLES):
            x = load(points, (0, start)) - nuclei[atom, 0]
            y = load(points, (1, start)) - nuclei[atom, 1]
            z = load(points, (2, start)) - nuclei[atom, 2]
            squared = x * x + y * y + z * z
            if lanes.any_below(radial[widest, 0] * squared, _VANISHED):
                term = load(weights, (start,)) * _decay(radial[widest, 0] * squared)
                for _ in range(momenta[shell]):
                    term *= lanes.sqrt(squared)
                found += term
        out[shell] = lanes.total(found) * abs(radial[widest, 1])


@kernel
def _values(
    points: Any,
    nuclei: Any,
    chosen: Any,
    basis: Any,
    radial: Any,
    polynomials: Any,
    work: Any,
    out: Any,
) -> None:
    (atoms, momenta, primitives), (lower, terms, monomials, weights, firsts) = basis, polynomials
    components, angular = len(out), max(len(lower), 4)  # `work` holds monomials, then harmonics
    store(work, 0, 1.0)
    for start in range(0, points.shape[1], SINGLES):
        function, atom, momentum = 0, -1, -1
        for shell in chosen:
            x = load(points, (0, start)) - nuclei[atoms[shell], 0]
            y = load(points, (1, start)) - nuclei[atoms[shell], 1]
            z = load(points, (2, start)) - nuclei[atoms[shell], 2]
            if atoms[shell] != atom or momenta[shell] != momentum:
                atom, momentum = atoms[shell], momenta[shell]
                store(work, 1, x)
                store(work, 2, y)
                store(work, 3, z)
                for k in range(4, (momentum + 1) * (momentum + 2) * (momentum + 3) // 6):
                    store(work, k, load(work, lower[k, 0]) * load(work, lower[k, 1]))
                for m in range(firsts[momentum + 1] - firsts[momentum]):
                    for component in range(components):
                        at = np.uint64(10 * (firsts[momentum] + m) + component)
                        value = filled(work, 0.0)
                        for term in range(
                            np.uint64(terms[at]), np.uint64(terms[at + np.uint64(1)])
                        ):
                            value += weights[term] * load(work, monomials[term])
                        store(work, angular + 10 * m + component, value)
            # The radial function, and its first and second derivatives by r²/2.
            squared = x * x + y * y + z * z
            r0 = r1 = r2 = filled(work, 0.0)
            for primitive in range(primitives[shell], primitives[shell + 1]):
                exponent = radial[primitive, 0]
                if lanes.any_below(exponent * squared, _VANISHED):
                    value = radial[primitive, 1] * _decay(exponent * squared)
                    r0 += value
                    r1 += value * (-2 * exponent)
                    r2 += value * (4 * exponent * exponent)
            factor = load(points, (3, start))
            r0, r1, r2 = r0 * factor, r1 * factor, r2 * factor
            for m in range(firsts[momentum + 1] - firsts[momentum]):
                own = angular + 10 * m
                h, hx = load(work, own), load(work, own + 1)
                hy, hz = load(work, own + 2), load(work, own + 3)
                first = h * r1
                store(out, (0, function, start), h * r0)
                store(out, (1, function, start), hx * r0 + first * x)
                store(out, (2, function, start), hy * r0 + first * y)
                store(out, (3, function, start), hz * r0 + first * z)
                if components > 4:
                    half = 0.5 * h * r2
                    u, v, w = hx * r1 + half * x, hy * r1 + half * y, hz * r1 + half * z
                    store(out, (4, function, start), load(work, own + 4) * r0 + 2 * u * x + first)
                    store(out, (5, function, start), load(work, own + 5) * r0 + u * y + v * x)
                    store(out, (6, function, start), load(work, own + 6) * r0 + u * z + w * x)
                    store(out, (7, function, start), load(work, own + 7) * r0 + 2 * v * y + first)
                    store(out, (8, function, start), load(work, own + 8) * r0 + v * z + w * y)
                    store(out, (9, function, start), load(work, own + 9) * r0 + 2 * w * z + first)
                function += 1
