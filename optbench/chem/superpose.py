"""Least-squares superposition of two sets of points (Kabsch 1976)."""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats, Ints


def superposed(positions: Floats, reference: Floats, fit: Ints | None = None) -> Floats:
    """Return `positions` moved rigidly onto `reference`, fitting all atoms or those in `fit`."""
    chosen = slice(None) if fit is None else fit
    centre, target = positions[chosen].mean(axis=0), reference[chosen].mean(axis=0)
    left, _, right = np.linalg.svd((positions[chosen] - centre).T @ (reference[chosen] - target))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))  # a proper rotation, never a reflection
    return (positions - centre) @ (left @ right) + target
