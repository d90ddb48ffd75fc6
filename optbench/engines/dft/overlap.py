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

    @property
    def smallest_eigenvalue(self) -> float:
        """The least eigenvalue that is kept. In X's basis, errors grow by its inverse."""
        return float(self._eigenvalues[0])

    def damping(self, floor: float) -> Floats:
        """Return weights for X's columns that fade out those with eigenvalues below a floor."""
        return np.sqrt(self._eigenvalues / (self._eigenvalues + floor))

    def least_update(self, orbitals: Floats, error: Floats) -> Floats:
        """Return the symmetric matrix A with A C = R for an `error` R, and no virtual block.

        With B = S C (Cᵀ S C)⁻¹, it is R Bᵀ + B Rᵀ - B (Cᵀ R) Bᵀ.
        """
        sc = self.matrix @ orbitals
        dual = sc @ np.linalg.pinv(orbitals.T @ sc, 1e-8, hermitian=True)
        half = (error - dual @ (orbitals.T @ error) / 2) @ dual.T
        return half + half.T

    def power(self, exponent: float) -> Floats:
        """Return a power of S."""
        return self._eigenvectors * self._eigenvalues**exponent @ self._eigenvectors.T

    def orthonormalized(self, orbitals: Floats) -> Floats:
        """Return C (Cᵀ S C)^(-1/2), the nearest orthonormal orbitals (Löwdin's)."""
        in_x_basis = self.sx.T @ orbitals
        values, vectors = np.linalg.eigh(in_x_basis.T @ in_x_basis)
        return self.orthonormal @ (in_x_basis @ (vectors / np.sqrt(values) @ vectors.T))
