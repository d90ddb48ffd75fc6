"""A spherical atom on a radial grid, which tests a basis set and its fitting set in milliseconds.

The atom is solved once by Slater's Xα method in a nearly complete even-tempered basis. Any other
basis is then judged by its orbitals in that fixed potential. Units are Hartree and Bohr, and
shells and core potentials are in PySCF's form. No integral comes from either engine.
"""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np
from pyscf.data.elements import CONFIGURATION
from pyscf.gto.ecp import core_configuration
from scipy.special import gamma, gammainc

STEP = 0.08
R = np.exp(np.arange(np.log(1e-6), np.log(150), STEP))
WEIGHTS = STEP * R**3  # of the trapezoidal rule for ∫ f r² dr
COMPLETE = [[momentum, [0.004 * 1.9**k, 1.0]] for momentum in range(3) for k in range(36)]


def contractions(shells: list, momentum: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the exponents of one angular momentum, and the coefficients of r^l exp(-a r²)."""
    own = [np.array([row for row in s[1:] if np.ndim(row)]) for s in shells if s[0] == momentum]
    exponents = np.concatenate([np.zeros(0), *(rows[:, 0] for rows in own)])
    coefficients = np.zeros((len(exponents), sum(rows.shape[1] - 1 for rows in own)))
    top = left = 0
    for rows in own:
        coefficients[top : top + len(rows), left : left + rows.shape[1] - 1] = rows[:, 1:]
        top, left = top + len(rows), left + rows.shape[1] - 1
    norms = np.sqrt(2 * (2 * exponents) ** (momentum + 1.5) / gamma(momentum + 1.5))
    return exponents, coefficients * norms[:, None]


def on_grid(shells: list, momentum: int) -> tuple[np.ndarray, np.ndarray]:
    """Return orthonormal radial functions that span some shells, and their slopes, (points, n)."""
    exponents, coefficients = contractions(shells, momentum)
    primitives = R[:, None] ** momentum * np.exp(-np.outer(R**2, exponents))
    values = primitives @ coefficients
    slopes = primitives * (momentum / R[:, None] - 2 * np.outer(R, exponents)) @ coefficients
    mixing = orthonormalizer(values.T * WEIGHTS @ values)
    return values @ mixing, slopes @ mixing


def orthonormalizer(metric: np.ndarray) -> np.ndarray:
    """Return X with Xᵀ M X = 1, without the combinations that nearly vanish."""
    scale = 1 / np.sqrt(metric.diagonal())
    values, vectors = np.linalg.eigh(metric * np.outer(scale, scale))
    return scale[:, None] * vectors[:, values > 1e-11] / np.sqrt(values[values > 1e-11])


def span_distance(ours: list, theirs: list) -> float:
    """Return the sine of the largest angle between the spaces that two sets of shells span."""
    worst = 0.0
    for momentum in {shell[0] for shell in (*ours, *theirs)}:
        a, b = on_grid(ours, momentum)[0], on_grid(theirs, momentum)[0]
        if a.shape != b.shape:
            return 1.0
        cosine = np.linalg.svd(a.T * WEIGHTS @ b, compute_uv=False).min()
        worst = max(worst, math.sqrt(max(0.0, 1 - cosine**2)))
    return worst


def potential_of(density: np.ndarray, order: int) -> np.ndarray:
    """Return ∫ ρ(s) min(r, s)^L / max(r, s)^(L + 1) s² ds."""
    inner, outer = WEIGHTS * density * R**order, WEIGHTS * density / R ** (order + 1)
    within, beyond = inner.cumsum() - inner / 2, outer[::-1].cumsum()[::-1] - outer / 2
    return within / R ** (order + 1) + beyond * R**order


@functools.cache
def coupling(a: int, b: int, c: int) -> float:
    """Return the square of Wigner's 3j symbol (a b c; 0 0 0), for an even sum."""
    half, f = (a + b + c) // 2, math.factorial
    ratio = f(half) / math.prod(f(half - each) for each in (a, b, c))
    return ratio**2 * math.prod(f(2 * (half - each)) for each in (a, b, c)) / f(2 * half + 1)


class Atom:
    """A neutral atom with its electrons spread evenly over each subshell."""

    def __init__(self, number: int, core_potential: list) -> None:
        core, channels = core_potential or (0, [])
        self.occupations = {}
        for momentum, closed in enumerate(core_configuration(core)[:3]):
            room = 4 * momentum + 2
            if (count := CONFIGURATION[number][momentum] - closed * room) > 0:
                self.occupations[momentum] = np.diff([*range(0, count, room), count])
        self._external = dict.fromkeys(self.occupations, (core - number) / R)
        for (channel, terms), momentum in itertools.product(channels, self.occupations):
            for power, gaussians in enumerate(terms if channel in (-1, momentum) else []):
                for exponent, factor, *_ in gaussians:
                    term = factor * R ** (power - 2) * np.exp(-exponent * R**2)
                    self._external[momentum] = self._external[momentum] + term
        self._screening = np.zeros_like(R)
        complete = {momentum: on_grid(COMPLETE, momentum) for momentum in self.occupations}
        for _ in range(25):
            self._exact, self._kinetic, orbitals = self._solve(complete)
            density = sum(count * values**2 for _, count, values in orbitals)
            screening = potential_of(density, 0) - 1.1 * np.cbrt(3 * density / (4 * np.pi**2))
            self._screening += 0.3 * (screening - self._screening)
        self._exact, self._kinetic, _ = self._solve(complete)

    def orbitals_in(self, shells: list) -> tuple[float, list]:
        """Return the energy that a basis misses, over the kinetic energy, and its orbitals."""
        functions = {momentum: on_grid(shells, momentum) for momentum in self.occupations}
        if any(functions[m][0].shape[1] < len(counts) for m, counts in self.occupations.items()):
            return math.inf, []
        energy, _, orbitals = self._solve(functions)
        return (energy - self._exact) / max(self._kinetic, 1.0), orbitals

    def _solve(self, functions: dict) -> tuple[float, float, list]:
        """Return the sum of orbital energies, the kinetic energy, and each (l, count, values)."""
        energy, kinetic, orbitals = 0.0, 0.0, []
        for momentum, counts in self.occupations.items():
            values, slopes = functions[momentum]
            barrier = momentum * (momentum + 1) / R**2
            motion = (slopes.T * WEIGHTS @ slopes + values.T * (WEIGHTS * barrier) @ values) / 2
            local = WEIGHTS * (self._external[momentum] + self._screening)
            levels, vectors = np.linalg.eigh(motion + values.T * local @ values)
            for count, level, vector in zip(counts, levels, vectors.T, strict=False):
                energy, kinetic = energy + count * level, kinetic + count * vector @ motion @ vector
                orbitals.append((momentum, count, values @ vector))
        return energy, kinetic, orbitals


class Fit:
    """Density fitting in the Coulomb metric, on one centre."""

    def __init__(self, shells: list) -> None:
        self._functions = {}
        for order in range(5):
            exponents, coefficients = contractions(shells, order)
            x, r, s = np.outer(R**2, exponents), R[:, None], order + 1.5
            primitives = r**order * np.exp(-x)
            inner = gamma(s) * gammainc(s, x) / (2 * exponents**s * r ** (order + 1))
            values = primitives @ coefficients
            potentials = (inner + primitives / (2 * exponents)) @ coefficients
            mixing = orthonormalizer(values.T * WEIGHTS @ potentials)
            self._functions[order] = values @ mixing, potentials @ mixing

    def errors(self, orbitals: list) -> tuple[float, float]:
        """Return the sizes of the errors in the Coulomb energy and in the exchange energy."""
        coulomb = self._missed(sum(count * values**2 for _, count, values in orbitals), 0) / 2
        exchange = sum(
            m * n * coupling(a, order, b) * self._missed(u * v, order) / (4 if u is v else 2)
            for (a, m, u), (b, n, v) in itertools.combinations_with_replacement(orbitals, 2)
            for order in range(abs(a - b), a + b + 1, 2)
        )
        return coulomb, exchange

    def _missed(self, density: np.ndarray, order: int) -> float:
        """Return (δ|δ), where δ is a density minus its fit."""
        values, potentials = self._functions[order]
        residual = density - values @ (density * WEIGHTS @ potentials)
        return float(residual * WEIGHTS @ potential_of(residual, order))
