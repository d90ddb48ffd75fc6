"""Atomic orbitals and their derivatives on grid points, in float32 and for any angular momentum.

An AO is φ = h(x, y, z) Σ c exp(-α r²), where h is a solid harmonic or a Cartesian monomial.

Points are (4, n_points), with n_points a multiple of 16: x, y, z in Bohr, and a factor that
multiplies every value there. Values are (4 or 10, n_ao, n_points): φ, its derivatives by x, y and
z, and for a gradient those by xx, xy, xz, yy, yz and zz.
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
        rows = len(shells.powers_up_to(l_max + 1)) + 10 * len(shells.powers(l_max))
        self._work = simd.zeros((rows, F32_WIDTH), np.float32)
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
    """Write the AOs of some shells and their derivatives to `out`, by the product rule."""
    (atoms, momenta, primitive_offsets), (lower, terms, monomials, weights, firsts) = (
        basis,
        polynomials,
    )
    components, angular = len(out), max(len(lower), 4)  # `work` holds monomials, then harmonics
    store(work, 0, 1.0)
    for start in range(0, points.shape[1], F32_WIDTH):
        mu, atom, momentum = 0, -1, -1
        for shell in shell_indices:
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
                        value = broadcast(work, 0.0)
                        for term in range(
                            np.uint64(terms[at]), np.uint64(terms[at + np.uint64(1)])
                        ):
                            value += weights[term] * load(work, monomials[term])
                        store(work, angular + 10 * m + component, value)
            # The radial function, and its first and second derivatives by r²/2.
            r_squared = x * x + y * y + z * z
            r0 = r1 = r2 = broadcast(work, 0.0)
            for primitive in range(primitive_offsets[shell], primitive_offsets[shell + 1]):
                exponent = radial[primitive, 0]
                if simd.any_below(exponent * r_squared, _EXP_CUTOFF):
                    value = radial[primitive, 1] * _exp_minus(exponent * r_squared)
                    r0 += value
                    r1 += value * (-2 * exponent)
                    r2 += value * (4 * exponent * exponent)
            factor = load(points, (3, start))
            r0, r1, r2 = r0 * factor, r1 * factor, r2 * factor
            for m in range(firsts[momentum + 1] - firsts[momentum]):
                row = angular + 10 * m
                h, hx = load(work, row), load(work, row + 1)
                hy, hz = load(work, row + 2), load(work, row + 3)
                h_r1 = h * r1
                store(out, (0, mu, start), h * r0)
                store(out, (1, mu, start), hx * r0 + h_r1 * x)
                store(out, (2, mu, start), hy * r0 + h_r1 * y)
                store(out, (3, mu, start), hz * r0 + h_r1 * z)
                if components > 4:
                    half = 0.5 * h * r2
                    u, v, w = hx * r1 + half * x, hy * r1 + half * y, hz * r1 + half * z
                    store(out, (4, mu, start), load(work, row + 4) * r0 + 2 * u * x + h_r1)
                    store(out, (5, mu, start), load(work, row + 5) * r0 + u * y + v * x)
                    store(out, (6, mu, start), load(work, row + 6) * r0 + u * z + w * x)
                    store(out, (7, mu, start), load(work, row + 7) * r0 + 2 * v * y + h_r1)
                    store(out, (8, mu, start), load(work, row + 8) * r0 + v * z + w * y)
                    store(out, (9, mu, start), load(work, row + 9) * r0 + 2 * w * z + h_r1)
                mu += 1
