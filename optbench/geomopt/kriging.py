"""Gradient-enhanced kriging: a smooth function through given energies and gradients.

The function is a Gaussian process, and a sum of terms that each see a few of the geometry's
features f. Term t has the covariance variances[t] exp(-½ Σ weights[t, m] (f[m] - f'[m])²).
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from optbench.conformer import Floats

_LARGEST_FIT = 2000  # energies and gradient components: their covariance takes 32 MB
_FEWEST_SAMPLES, _MOST_SAMPLES = 6, 16
_OFFSET = 100.0  # eV²: the variance of the function's constant
# What a sample's energy and gradient may be off by, in eV and eV/Å.
_EXACT_NOISE = np.array([2e-4, 3e-4])
_ROUGH_NOISE = np.array([2e-3, 1e-3])
_NOISE_GROWTH = 0.02  # the error grows by this for each Å from the latest sample
_ROUGH_ERROR = 0.12  # the smooth error that rough samples share, as a part of the function
_LEAST_DEVIATION = 1e-5  # eV: rounds off the cone that the deviation has at the latest sample


@dataclass(frozen=True, eq=False)
class Prior:
    """The Gaussian process prior: the features, and the variances and weights of its terms."""

    features: Callable[[Floats], tuple[Floats, sparse.csr_array]]  # with their Jacobian
    single_variances: Floats  # (features,), of the terms that see one feature
    single_weights: Floats
    variances: Floats  # (terms,), of those that see several
    weights: sparse.csr_array  # (terms, features)
    smooth: NDArray[np.bool_]  # (terms,): false for the terms that model grid noise


@dataclass(frozen=True, eq=False)
class Observation:
    """The function's value and gradient (atoms, 3) at one geometry, in eV and Å."""

    positions: Floats
    energy: float
    gradient: Floats
    rough: bool = False


@dataclass(frozen=True, eq=False)
class _Featurized:
    sample: Observation
    features: Floats
    jacobian: sparse.csr_array


class Kriging:
    """The posterior of the Gaussian process. `add` samples, `fit`, and then call it."""

    def __init__(self, prior: Prior) -> None:
        self._prior = prior
        self._spread = prior.weights.T.tocsr()
        self._observed: list[_Featurized] = []
        self._matrices = [np.zeros((0, 0))] * 2  # the covariance with grid noise, and without

    def __len__(self) -> int:
        return len(self._observed)

    def add(self, sample: Observation) -> None:
        """Add a sample, and drop the oldest sample if there are too many."""
        size = 1 + sample.gradient.size
        if len(self._observed) == np.clip(_LARGEST_FIT // size, _FEWEST_SAMPLES, _MOST_SAMPLES):
            self._observed = self._observed[1:]
            self._matrices = [matrix[size:, size:] for matrix in self._matrices]
        new = _Featurized(sample, *self._prior.features(sample.positions))
        self._observed.append(new)
        for index, kept in enumerate([np.ones_like(self._prior.smooth), self._prior.smooth]):
            column = np.vstack([self._block(seen, new, kept) for seen in self._observed])
            self._matrices[index] = np.block([[self._matrices[index], column[:-size]], [column.T]])

    def fit(self) -> None:
        """Solve for the posterior mean, given the samples."""
        samples = [seen.sample for seen in self._observed]
        values = np.array([np.append(sample.energy, sample.gradient) for sample in samples])
        rough = np.array([sample.rough for sample in samples])
        for kind in set(rough):  # each has a constant of its own
            values[rough == kind, 0] -= values[rough == kind, 0].mean()
        noise = np.concatenate([_noise(sample, samples[-1]) for sample in samples])
        self._solved = _solve(_factor(self._matrices[0], noise), values)
        self._smooth_factor = _factor(self._matrices[1], noise)
        self._centres = np.array([seen.features for seen in self._observed])
        self._jacobians = sparse.block_diag([seen.jacobian for seen in self._observed], "csr")
        deltas = self._centres[-1] - self._centres
        singles, terms = self._covariances(deltas)
        self._latest_cross_covariance = self._cross_covariance(deltas, singles, terms)
        self._latest_smooth_cross_covariance = self._cross_covariance(
            deltas, singles, terms * self._prior.smooth
        )

    def __call__(self, positions: Floats, confidence: float = 0.0) -> tuple[float, Floats]:
        """Return the rise in exact energy from the latest sample's geometry, and its gradient.

        The rise is overstated by `confidence` times the standard deviation that it would have
        with no grid noise, which would make a well about each sample and stop the optimizer.
        """
        features, jacobian = self._prior.features(positions)
        deltas = features - self._centres
        singles, terms = self._covariances(deltas)
        rise = (
            (self._cross_covariance(deltas, singles, terms) - self._latest_cross_covariance)
            * self._solved
        ).sum()
        slope = self._slope(self._solved, deltas, singles, terms)

        smooth = terms * self._prior.smooth
        cross = (
            self._cross_covariance(deltas, singles, smooth) - self._latest_smooth_cross_covariance
        )
        explained = _solve(self._smooth_factor, cross)
        variance = -2 * cross[-1, 0] - (cross * explained).sum()
        deviation = np.sqrt(max(variance, 0.0) + _LEAST_DEVIATION**2)
        explained[-1, 0] += 1
        rise += confidence * (deviation - _LEAST_DEVIATION)
        slope -= confidence / deviation * self._slope(explained, deltas, singles, smooth)
        return float(rise), (jacobian.T @ slope).reshape(-1, 3)

    def _slope(self, factors: Floats, deltas: Floats, singles: Floats, terms: Floats) -> Floats:
        """Return the derivative by each feature of Σ `_cross_covariance` × `factors`."""
        prior, heights = self._prior, factors[:, :1]
        slopes = (self._jacobians @ factors[:, 1:].ravel()).reshape(deltas.shape)
        along = deltas * slopes
        single_shares = singles * (heights + prior.single_weights * along)
        shares = terms * (heights + (prior.weights @ along.T).T)
        slope = self._per_feature(singles, terms) * slopes
        total: Floats = (slope - self._per_feature(single_shares, shares) * deltas).sum(axis=0)
        return total

    def _covariances(self, deltas: Floats) -> tuple[Floats, Floats]:
        """Return each term's covariance between geometries whose features differ by `deltas`."""
        prior = self._prior
        singles = prior.single_variances * np.exp(-0.5 * prior.single_weights * deltas**2)
        return singles, prior.variances * np.exp(-0.5 * (prior.weights @ (deltas**2).T).T)

    def _per_feature(self, singles: Floats, terms: Floats) -> Floats:
        """Return, for each feature, the weighted sum over the terms that see it."""
        sums: Floats = singles * self._prior.single_weights + (self._spread @ terms.T).T
        return sums

    def _cross_covariance(self, deltas: Floats, singles: Floats, terms: Floats) -> Floats:
        """Return the covariance of a geometry's energy with each sample's energy and gradient."""
        energies = singles.sum(axis=1) + terms.sum(axis=1)
        gradients = self._jacobians.T @ (self._per_feature(singles, terms) * deltas).ravel()
        return np.column_stack([energies, gradients.reshape(len(deltas), -1)])

    def _block(self, one: _Featurized, other: _Featurized, kept: NDArray[np.bool_]) -> Floats:
        """Return the covariance of two samples' energies and gradients, by the `kept` terms."""
        prior = self._prior
        deltas = one.features - other.features
        singles, terms = self._covariances(deltas)
        terms = terms * kept
        sums = self._per_feature(singles, terms)
        curvatures = sums - singles * (prior.single_weights * deltas) ** 2
        scaled = prior.weights.multiply(deltas).tocsr()
        left, right = (scaled @ one.jacobian).toarray(), (scaled @ other.jacobian).toarray()
        direct = one.jacobian.T @ other.jacobian.multiply(curvatures[:, None])
        block = np.empty((1 + left.shape[1],) * 2)
        block[0, 0] = singles.sum() + terms.sum() + _OFFSET
        block[0, 1:] = (sums * deltas) @ other.jacobian
        block[1:, 0] = -(sums * deltas) @ one.jacobian
        block[1:, 1:] = direct.toarray() - (left.T * terms) @ right
        if one.sample.rough and other.sample.rough:
            block *= 1 + _ROUGH_ERROR**2
            block[0, 0] += _OFFSET
        return block


def _factor(covariance: Floats, noise: Floats) -> Floats:
    noisy = covariance.copy()
    noisy[np.diag_indices_from(noisy)] += noise
    factor: Floats = linalg.cholesky(noisy.T, overwrite_a=True, check_finite=False)
    return factor


def _solve(factor: Floats, values: Floats) -> Floats:
    half = linalg.solve_triangular(factor, values.ravel(), trans="T", check_finite=False)
    solved: Floats = linalg.solve_triangular(factor, half, check_finite=False)
    return solved.reshape(values.shape)


def _noise(sample: Observation, latest: Observation) -> Floats:
    """Return the variances of the errors in a sample's energy and gradient."""
    squared_rmsd = 3 * np.mean((sample.positions - latest.positions) ** 2)
    noise = _ROUGH_NOISE if sample.rough else _EXACT_NOISE
    variances = noise**2 + _NOISE_GROWTH**2 * squared_rmsd
    return np.repeat(variances, [1, sample.gradient.size])
