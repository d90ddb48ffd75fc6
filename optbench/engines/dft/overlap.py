"""The overlap matrix, and orthonormal bases made from it."""

from __future__ import annotations

import numpy as np
from pyscf import gto

from optbench.conformer import Floats

_LINEAR_DEPENDENCE = 1e-7


class Overlap:
    """S, without the combinations of functions that nearly vanish."""

    def __init__(self, mol: gto.Mole) -> None:
        self.matrix = mol.intor_symmetric("int1e_ovlp")
        values, vectors = np.linalg.eigh(self.matrix)
        kept = values > _LINEAR_DEPENDENCE
        self._values, self._vectors = values[kept], vectors[:, kept]
        self.orthonormal = self._vectors / np.sqrt(self._values)  # X, with Xᵀ S X = 1
        self.dual = self._vectors * np.sqrt(self._values)  # S X

    def power(self, exponent: float) -> Floats:
        """Return a power of S."""
        return self._vectors * self._values**exponent @ self._vectors.T

    def orthonormalized(self, orbitals: Floats) -> Floats:
        """Return the nearest orthonormal orbitals."""
        within = self.dual.T @ orbitals
        values, vectors = np.linalg.eigh(within.T @ within)
        return self.orthonormal @ (within @ (vectors / np.sqrt(values) @ vectors.T))
