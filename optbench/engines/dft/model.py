"""A cheap model of the Fock matrix, and the SCF iterations on it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from pyscf import gto
from scipy.linalg import eigh

from optbench.conformer import Floats
from optbench.engines.dft import newton
from optbench.engines.dft.exchange import Exchange
from optbench.engines.dft.exchange_matrix import ExchangeMatrix
from optbench.engines.dft.fitting import Fitting
from optbench.engines.dft.frames import BondFrames
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.quadrature import Quadrature
from optbench.engines.dft.settings import Grid
from optbench.engines.dft.solution import NotConverged

_GRID = Grid(35, 110)
_FUNCTION_THRESHOLD = 1e-6
_MAX_CYCLES = 30
SMALL_GAP = 0.24  # Hartree: as when bonds break
_NEWTON_RESIDUAL = 0.5  # beyond this, and with a small gap, the Fock matrix is diagonalized
_REMEMBERED = 12  # iterations that DIIS draws on


@dataclass(frozen=True)
class Iterate:
    """Occupied orbitals, and what the model makes of them."""

    orbitals: Floats
    density: Floats
    coulomb_energy: float
    amounts: Floats  # of the fitting functions in the density
    coulomb: Floats
    fock: Floats  # without the correction


class Model:
    """The exact Coulomb term, exchange from a third of the fitting functions, and a coarse grid.

    A fixed `correction` leads its Fock matrix towards the exact one.
    """

    def __init__(
        self, mol: gto.Mole, functional: str, fitting: Fitting, overlap: Overlap, frames: BondFrames
    ) -> None:
        self.core = mol.intor_symmetric("int1e_kin") + fitting.attraction()
        self.correction = np.zeros_like(self.core)
        self.exchange = Exchange(fitting, functional, fitting.few)
        self._matrix = ExchangeMatrix(self.exchange)
        axes = frames.axes(mol.atom_coords())
        self.quadrature = Quadrature(mol, functional, _GRID, axes, _FUNCTION_THRESHOLD)
        self._hessian = newton.Hessian(mol, overlap, self._matrix)
        self.history: list[Iterate] = []
        self._fitting, self._overlap, self._occupied = fitting, overlap, mol.nelectron // 2

    @property
    def latest(self) -> Iterate:
        """The last iterate."""
        return self.history[-1]

    def fock(self) -> Floats:
        """Return the corrected Fock matrix of the latest orbitals."""
        return self.latest.fock + self.correction

    def start(self, orbitals: Floats, idempotent: bool) -> None:
        """Begin at the density 2 C Cᵀ."""
        first = self._iterate(orbitals)
        # The commutator of a guess from atoms would mislead the extrapolation.
        self.history = [first if idempotent else self._filled(first.fock + self.correction)]

    def residual(self) -> float:
        """Return the norm of the orbital gradient."""
        return float(np.linalg.norm(self._commutator(self.latest)))

    def converge(self, tolerance: float) -> int:
        """Iterate by Pulay's DIIS until the residual is below a tolerance, and count the steps."""
        errors = [self._commutator(iterate) for iterate in self.history]
        for cycle in range(_MAX_CYCLES + 1):
            if np.linalg.norm(errors[-1]) < tolerance:
                return cycle
            del errors[:-_REMEMBERED], self.history[:-_REMEMBERED]
            weights = _pulay(np.array(errors))
            self.history.append(self._next(weights, np.array(errors)))
            errors.append(self._commutator(self.latest))
        raise NotConverged("the model iterations did not converge")

    def canonical(self) -> newton.Canonical:
        """Return the latest orbitals in canonical form."""
        return newton.canonical(self.latest.orbitals, self.fock(), self._overlap)

    def _next(self, weights: Floats, errors: Floats) -> Iterate:
        """Step on from a mixture of the iterates."""
        mixture = list(zip(weights, self.history, strict=True))
        frame = self.canonical() if np.linalg.norm(errors[-1]) < _NEWTON_RESIDUAL else None
        if frame is None or frame.gaps.min() < SMALL_GAP:
            return self._filled(sum(w * it.fock for w, it in mixture) + self.correction)
        filled, empty = (self._overlap.matrix @ part for part in (frame.filled, frame.empty))
        mixing = empty.T @ sum(w * it.density for w, it in mixture) @ filled / 2
        filled, empty = (self._overlap.dual.T @ part for part in (frame.filled, frame.empty))
        couplings = empty.T @ (weights @ errors).reshape(len(empty), -1) @ filled / np.sqrt(2)
        mixing -= self._hessian.solve(self.latest.orbitals, frame, couplings)
        return self._iterate(self._overlap.orthonormalized(frame.filled + frame.empty @ mixing))

    def _filled(self, fock: Floats) -> Iterate:
        basis = self._overlap.orthonormal
        vectors = eigh(basis.T @ fock @ basis, driver="evd")[1]
        return self._iterate(basis @ vectors[:, : self._occupied])

    def _iterate(self, orbitals: Floats) -> Iterate:
        density = 2 * orbitals @ orbitals.T
        energy, amounts = self._fitting.fit(density)
        coulomb = self._fitting.potential(amounts)
        fock = self.core + coulomb + self._matrix.of(orbitals)
        fock += self.quadrature.integrate(density).potential
        return Iterate(orbitals, density, energy, amounts, coulomb, fock)

    def _commutator(self, iterate: Iterate) -> Floats:
        """Return F D S - S D F in an orthonormal basis, scaled to the orbital gradient's norm."""
        applied = self._overlap.orthonormal.T @ (
            (iterate.fock + self.correction) @ iterate.orbitals
        )
        product = applied @ (iterate.orbitals.T @ self._overlap.dual)
        return np.sqrt(2) * (product - product.T).ravel()


def _pulay(errors: Floats) -> Floats:
    """Return the weights, of sum one, that give the smallest sum of some errors."""
    products = errors @ errors.T
    scale = 1 / np.sqrt(products.diagonal())
    weights = scale * np.linalg.solve(
        products * np.outer(scale, scale) + 1e-10 * np.eye(len(scale)), scale
    )
    return weights / weights.sum()
