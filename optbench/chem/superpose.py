"""Least-squares superposition of two sets of points (Kabsch 1976)."""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats, Ints


def best_rotation(covariance: Floats) -> Floats:
    """Return the proper rotation R that takes points P closest to Q as P @ R, given P.T @ Q."""
    left, _, right = np.linalg.svd(covariance)
    left[:, 2] *= np.sign(np.linalg.det(left @ right))
    return left @ right


def superposed(positions: Floats, reference: Floats, fit: Ints | None = None) -> Floats:
    """Return `positions` moved rigidly onto `reference`, fitting all atoms or those in `fit`."""
    chosen = slice(None) if fit is None else fit
    centre, target = positions[chosen].mean(axis=0), reference[chosen].mean(axis=0)
    rotation = best_rotation((positions[chosen] - centre).T @ (reference[chosen] - target))
    return (positions - centre) @ rotation + target
