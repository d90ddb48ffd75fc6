"""The principal axes of a molecule's nuclear charge, along which the DFT grids are oriented."""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats, Ints


def principal_axes(charges: Ints | Floats, positions: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the positions r about the centre of charge, the principal moments, and the axes.

    The moments (3,) are the ascending eigenvalues of Σ Z r rᵀ, and the axes (3, 3) its eigenvectors
    as columns. `charges` is (n_atoms,), and `positions` is (n_atoms, 3) in any unit.
    """
    centred = positions - np.average(positions, axis=0, weights=charges)
    moments, axes = np.linalg.eigh((centred.T * charges) @ centred)
    return centred, moments, axes
