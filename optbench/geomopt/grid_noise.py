"""The features on which the grid noise of a DFT energy depends.

The oracles' integration grids turn with the principal axes of the nuclear charge. As a bond moves
among those axes, each atom's grid points sweep through the other's core, and the energy oscillates.
Near sulfur, the forces of this noise exceed the convergence threshold, so the optimizer models it.
"""

from __future__ import annotations

import numpy as np

from optbench.chem.principal_axes import principal_axes
from optbench.conformer import Floats, Ints

_CLEAR = 0.01  # the least gap between two moments, as a part of the largest


def has_clear_axes(numbers: Ints, positions: Floats) -> bool:
    """Return whether the axes follow the atoms smoothly, which a symmetric top's do not."""
    _, moments, _ = principal_axes(numbers, positions)
    return bool(np.diff(moments).min() > _CLEAR * moments[-1])


def bond_vectors(
    numbers: Ints, positions: Floats, bonds: Ints, like: Floats
) -> tuple[Floats, Floats]:
    """Return the bonds' components along the principal axes, and their Jacobian.

    The sign of each axis is chosen to match the same column of `like`.
    """
    centred, moments, axes = principal_axes(numbers, positions)
    axes = axes * np.where((axes * like).sum(axis=0) < 0, -1, 1)
    turned = centred @ axes
    vectors = turned[bonds[:, 1]] - turned[bonds[:, 0]]
    gaps = moments[:, None] - moments
    half = np.einsum("i,ia,xb->abix", numbers, turned, axes)
    turning = (half + half.transpose(1, 0, 2, 3)) * (gaps / (gaps**2 + 1e-9))[..., None, None]
    jacobian = np.einsum("nb,abix->naix", vectors, turning)
    rows = np.arange(len(bonds))
    jacobian[rows, :, bonds[:, 1]] += axes.T
    jacobian[rows, :, bonds[:, 0]] -= axes.T
    return vectors.ravel(), jacobian.reshape(vectors.size, positions.size)
