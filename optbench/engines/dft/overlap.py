"""The overlap matrix, and orthonormal bases made from it."""

from __future__ import annotations

import numpy as np
from pyscf import gto

from optbench.conformer import Floats

_LINEAR_DEPENDENCE = 1e-7


class Overlap:
    """The overlap matrix S, (n_ao, n_ao), and its canonical orthogonalization X.

    Eigenvectors of S with tiny eigenvalues are dropped, as they are linear dependencies.
    """

    def __init__(self, mol: gto.Mole) -> None:
        self.matrix = mol.intor_symmetric("int1e_ovlp")
        values, vectors = np.linalg.eigh(self.matrix)
        kept = values > _LINEAR_DEPENDENCE
        self._eigenvalues, self._eigenvectors = values[kept], vectors[:, kept]
        self.orthonormal = self._eigenvectors / np.sqrt(self._eigenvalues)  # X, with Xᵀ S X = 1
        self.sx = self._eigenvectors * np.sqrt(self._eigenvalues)  # S X

    def power(self, exponent: float) -> Floats:
        """Return a power of S."""
        return self._eigenvectors * self._eigenvalues**exponent @ self._eigenvectors.T

    def orthonormalized(self, orbitals: Floats) -> Floats:
        """Return C (Cᵀ S C)^(-1/2), the nearest orthonormal orbitals (Löwdin's)."""
        in_x_basis = self.sx.T @ orbitals
        values, vectors = np.linalg.eigh(in_x_basis.T @ in_x_basis)
        return self.orthonormal @ (in_x_basis @ (vectors / np.sqrt(values) @ vectors.T))
