"""Atomic orbitals and their derivatives on grid points, in float32 and for any angular momentum.

An AO is φ = h(x, y, z) Σ c exp(-α r²), where h is a solid harmonic or a Cartesian monomial.

Points are (4, n_points), with n_points a multiple of 16: x, y, z in Bohr, and a factor that
multiplies every value there. Values are (1, 4 or 10, n_ao, n_points): φ, its derivatives by x, y
and z, and for a gradient those by xx, xy, xz, yy, yz and zz.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
from scipy.special import perm

from optbench.conformer import Floats, Ints
from optbench.engines.dft import shells, simd
from optbench.engines.dft.shells import Floats32, Shells
from optbench.engines.dft.simd import F32_WIDTH, broadcast, kernel, load, store, where_below

_EXP_CUTOFF = 22.0  # exp(-this) counts as zero


class AoEvaluator:
    """Evaluates a basis set on blocks of up to `max_points` points."""

    def __init__(self, basis: Shells, max_points: int) -> None:
        l_max = int(basis.momenta.max())
        self._shells = (basis.atoms, basis.momenta, basis.primitive_offsets)
        self._radial = np.column_stack([basis.exponents, basis.coefficients]).astype(np.float32)
        self._polynomials = _polynomials(l_max, basis.cartesian)
        monomials = len(shells.powers_up_to(max(l_max, 1)))
        shapes = ((monomials,), (len(shells.powers(l_max)), 10), (4,))
        self._work = tuple(simd.zeros((*shape, max_points), np.float32) for shape in shapes)
        self._buffer = simd.zeros((10 * basis.ao_offsets[-1] * max_points,), np.float32)

    def values(
        self, points: Floats32, nuclei: Floats32, shell_indices: Ints, shape: Any
    ) -> Floats32:
        """Return the AO values of some shells, in a buffer that the next call overwrites."""
        out = self._buffer[: math.prod(shape)].reshape(shape)
        _values(
            points,
            nuclei,
            shell_indices,
            self._shells,
            self._radial,
            self._polynomials,
            self._work,
            out,
        )
        return out

    def magnitudes(self, points: Floats32, nuclei: Floats32, weights: Floats32) -> Floats:
        """Estimate Σ weight |φ| over the points for each shell, (n_shells,), for screening."""
        out = np.empty(len(self._shells[0]))
        _magnitudes(points, nuclei, weights, self._shells, self._radial, out)
        return out


@functools.cache
def _polynomials(l_max: int, cartesian: bool) -> tuple[Any, ...]:
    """Return the tables from which `_values` builds each h and its derivatives up to the second.

    They are: each monomial's two factors; the offsets, monomials and coefficients of each
    derivative's terms; and the index of the first h of each angular momentum.
    """
    all_powers = shells.powers_up_to(l_max)
    axes = (all_powers > 0).argmax(axis=1)
    lower = shells.monomial_index(np.maximum(all_powers - np.eye(3, dtype=int)[axes], 0))
    monomials, weights = [], []
    for momentum in range(l_max + 1):
        shell_powers = shells.powers(momentum)
        for harmonic in shells.harmonics(momentum, cartesian).T:
            for derivative in shells.powers_up_to(2):
                factors = harmonic * perm(shell_powers, derivative).prod(axis=1)
                monomials.append(shells.monomial_index(shell_powers[factors != 0] - derivative))
                weights.append(factors[factors != 0])
    return (
        np.column_stack([axes + 1, lower]).astype(np.uint32),
        shells.offsets([len(part) for part in weights]),
        np.concatenate(monomials).astype(np.uint32),
        np.concatenate(weights).astype(np.float32),
        shells.offsets([shells.shell_size(momentum, cartesian) for momentum in range(l_max + 1)]),
    )


@kernel
def _exp_minus(x: Any) -> Any:
    """Return exp(-x) = 2ⁿ exp(remainder) by a Taylor series, or zero beyond the cutoff."""
    capped = where_below(x, _EXP_CUTOFF, x, _EXP_CUTOFF)
    power = simd.rint(capped * -1.4426950408889634)
    remainder = (power * -0.693359375 - capped) + power * 2.1219444005469057e-4  # ln 2 in two parts
    series = remainder * (1 / 5040) + 1 / 720
    for factor in (1 / 120, 1 / 24, 1 / 6, 0.5, 1.0, 1.0):
        series = series * remainder + factor
    return where_below(x, _EXP_CUTOFF, series * simd.exp2(power), 0.0)


@kernel
def _magnitudes(points: Any, nuclei: Any, weights: Any, basis: Any, radial: Any, out: Any) -> None:
    """Write Σ weight |c| rˡ exp(-α r²) for the most diffuse primitive of each shell."""
    atoms, momenta, primitive_offsets = basis
    for shell in range(len(atoms)):
        atom, summed = atoms[shell], broadcast(points, 0.0)
        most_diffuse = primitive_offsets[shell]
        for primitive in range(most_diffuse, primitive_offsets[shell + 1]):
            if radial[primitive, 0] < radial[most_diffuse, 0]:
                most_diffuse = primitive
        for start in range(0, points.shape[1], F32_WIDTH):
            x = load(points, (0, start)) - nuclei[atom, 0]
            y = load(points, (1, start)) - nuclei[atom, 1]
            z = load(points, (2, start)) - nuclei[atom, 2]
            r_squared = x * x + y * y + z * z
            if simd.any_below(radial[most_diffuse, 0] * r_squared, _EXP_CUTOFF):
                term = load(weights, (start,)) * _exp_minus(radial[most_diffuse, 0] * r_squared)
                for _ in range(momenta[shell]):
                    term *= simd.sqrt(r_squared)
                summed += term
        out[shell] = simd.sum_lanes(summed) * abs(radial[most_diffuse, 1])


@kernel
def _angular_parts(
    momentum: int, components: int, n_points: int, polynomials: Any, powers: Any, out: Any
) -> None:
    """Write a shell's polynomials h and their derivatives to `out`, (n_functions, 10, n_points).

    `powers` holds 1, x, y and z at each point, and gets the higher monomials after them.
    """
    lower, terms, monomials, weights, firsts = polynomials
    for k in range(4, (momentum + 1) * (momentum + 2) * (momentum + 3) // 6):
        axis, rest = lower[k, 0], lower[k, 1]
        for start in range(0, n_points, F32_WIDTH):
            store(powers, (k, start), load(powers, (axis, start)) * load(powers, (rest, start)))
    for m in range(firsts[momentum + 1] - firsts[momentum]):
        for component in range(components):
            at, row = 10 * (firsts[momentum] + m) + component, out[m, component]
            for start in range(0, n_points, F32_WIDTH):
                store(row, (start,), 0.0)
            for term in range(terms[at], terms[at + 1]):
                weight, monomial = weights[term], powers[monomials[term]]
                for start in range(0, n_points, F32_WIDTH):
                    store(row, (start,), load(row, (start,)) + weight * load(monomial, (start,)))


@kernel
def _values(
    points: Any,
    nuclei: Any,
    shell_indices: Any,
    basis: Any,
    radial: Any,
    polynomials: Any,
    work: Any,
    out: Any,
) -> None:
    """Write the AOs of some shells and their derivatives to `out`, by the product rule.

    The points are the innermost loop throughout, so that no branch depends on them.
    """
    (atoms, momenta, primitive_offsets), (powers, angular, parts) = basis, work
    components, n_points, firsts = len(out), points.shape[1], polynomials[4]
    mu, atom, momentum, nearest = 0, -1, -1, broadcast(out, 0.0)
    for shell in shell_indices:
        if atoms[shell] != atom:
            atom, momentum, nearest = atoms[shell], -1, broadcast(out, 1e9)
            for start in range(0, n_points, F32_WIDTH):
                r_squared = broadcast(out, 0.0)
                store(powers, (0, start), 1.0)
                for axis in range(3):
                    offset = load(points, (axis, start)) - nuclei[atom, axis]
                    store(powers, (1 + axis, start), offset)
                    r_squared += offset * offset
                store(parts, (3, start), r_squared)
                nearest = where_below(r_squared, nearest, r_squared, nearest)
        if momenta[shell] != momentum:
            momentum = momenta[shell]
            _angular_parts(momentum, components, n_points, polynomials, powers, angular)
        # The radial function, and its first and second derivatives by r²/2.
        for start in range(0, n_points, F32_WIDTH):
            for k in range(3):
                store(parts, (k, start), 0.0)
        for primitive in range(primitive_offsets[shell], primitive_offsets[shell + 1]):
            exponent, coefficient = radial[primitive, 0], radial[primitive, 1]
            if simd.any_below(exponent * nearest, _EXP_CUTOFF):
                for start in range(0, n_points, F32_WIDTH):
                    value = _exp_minus(exponent * load(parts, (3, start)))
                    value *= coefficient * load(points, (3, start))
                    for k in range(3):
                        store(parts, (k, start), load(parts, (k, start)) + value)
                        value *= -2 * exponent
        for m in range(firsts[momentum + 1] - firsts[momentum]):
            table = angular[m]
            for start in range(0, n_points, F32_WIDTH):
                h, r0 = load(table, (0, start)), load(parts, (0, start))
                store(out, (0, mu, start), h * r0)
                if components > 1:
                    h_r1 = h * load(parts, (1, start))
                    for k in range(1, 4):
                        slope = load(table, (k, start)) * r0 + h_r1 * load(powers, (k, start))
                        store(out, (k, mu, start), slope)
            for start in range(0, n_points if components > 4 else 0, F32_WIDTH):
                r0, r1 = load(parts, (0, start)), load(parts, (1, start))
                x, y = load(powers, (1, start)), load(powers, (2, start))
                z, h = load(powers, (3, start)), load(table, (0, start))
                half, h_r1 = 0.5 * h * load(parts, (2, start)), h * r1
                u = load(table, (1, start)) * r1 + half * x
                v = load(table, (2, start)) * r1 + half * y
                w = load(table, (3, start)) * r1 + half * z
                store(out, (4, mu, start), load(table, (4, start)) * r0 + 2 * u * x + h_r1)
                store(out, (5, mu, start), load(table, (5, start)) * r0 + u * y + v * x)
                store(out, (6, mu, start), load(table, (6, start)) * r0 + u * z + w * x)
                store(out, (7, mu, start), load(table, (7, start)) * r0 + 2 * v * y + h_r1)
                store(out, (8, mu, start), load(table, (8, start)) * r0 + v * z + w * y)
                store(out, (9, mu, start), load(table, (9, start)) * r0 + 2 * w * z + h_r1)
            mu += 1
