"""The principal axes of a molecule's nuclear charge, along which the DFT grids are oriented."""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats, Ints

# In rad/Å. A grid's torque reaches 5e-4 Hartree/rad, so axes that turn no faster than this add less
# to a force than the threshold for a reference, which is 8.5e-4 Hartree/Å.
_FASTEST_TURN = 1.0


def principal_axes(charges: Ints | Floats, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the positions r about the centre of charge, the principal moments, and the axes.

    The moments (3,) are the ascending eigenvalues of Σ Z r rᵀ, and the axes (3, 3) its eigenvectors
    as columns. `charges` is (n_atoms,), and `positions` is (n_atoms, 3) in any unit.
    """
    centred = positions - np.average(positions, axis=0, weights=charges)
    moments, axes = np.linalg.eigh((centred.T * charges) @ centred)
    return centred, moments, axes


def axis_stability(charges: Ints | Floats, positions: Floats) -> Floats:
    """Return how well each pair of principal axes is defined, from 0 to 1, as a (3, 3) matrix.

    Moving an atom turns axes a and b by up to Z √(r_a² + r_b²) / |m_a - m_b| for each Å, which
    has no bound near a symmetric top. The result is 1 up to `_FASTEST_TURN`, and then falls with
    the square of that rate. `positions` is in Å.
    """
    centred, moments, axes = principal_axes(charges, positions)
    weighted = charges[:, None] * (centred @ axes)
    levers = np.hypot(weighted[:, :, None], weighted[:, None, :]).max(axis=0)
    gaps = abs(np.subtract.outer(moments, moments))
    stability: Floats = np.minimum(1.0, _FASTEST_TURN * gaps / np.maximum(levers, 1e-6)) ** 2
    return stability + np.eye(3)


def is_near_symmetric_top(charges: Ints | Floats, positions: Floats) -> bool:
    """Return whether two axes turn over twice as fast as `_FASTEST_TURN`. `positions` is in Å."""
    return len(charges) > 2 and bool(axis_stability(charges, positions).min() < 1 / 4)
