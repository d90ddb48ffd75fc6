"""Steps of the orbitals by an approximate Hessian, which halve the count of SCF iterations.

Diagonalizing a Fock matrix treats the Hessian as the gaps between orbital energies. Here it also
has the Coulomb response, and the attraction between electron and hole as one between atoms'
charges. It decides only how fast the SCF converges, not where.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from pyscf import gto
from scipy.special import erf

from optbench.conformer import Floats
from optbench.engines.dft.exchange_matrix import ExchangeMatrix
from optbench.engines.dft.overlap import Overlap

_COULOMB_SHARE = 0.8  # the functional's response, which is left out, takes back the rest
_SHARPNESS = 0.6  # 1/Bohr: two atoms' charges repel by erf(this r)/r
_STEPS = 2  # of conjugate gradients


@dataclass(frozen=True)
class Canonical:
    """Occupied and empty orbitals that diagonalize the Fock matrix within either space."""

    filled: Floats
    empty: Floats
    gaps: Floats  # (empty, occupied)
    couplings: Floats  # the Fock matrix between the two


def canonical(orbitals: Floats, fock: Floats, overlap: Overlap) -> Canonical:
    """Return the canonical orbitals of an occupied space and of the rest."""
    spaces = overlap.orthonormal @ np.linalg.qr(overlap.dual.T @ orbitals, mode="complete")[0]
    filled, empty = np.hsplit(spaces, [orbitals.shape[1]])
    (low, left), (high, right) = (np.linalg.eigh(u.T @ fock @ u) for u in (filled, empty))
    filled, empty = filled @ left, empty @ right
    return Canonical(filled, empty, high[:, None] - low, empty.T @ (fock @ filled))


class Hessian:
    """How the couplings change when occupied orbitals mix with empty ones."""

    def __init__(self, mol: gto.Mole, overlap: Overlap, matrix: ExchangeMatrix) -> None:
        exchange = matrix.exchange
        self._matrix, self._overlap, self._root = matrix, overlap.matrix, overlap.power(0.5)
        r = gto.inter_distance(mol) + 1e-6
        blurred = _SHARPNESS * exchange.omega / np.hypot(_SHARPNESS, exchange.omega)
        kernel = exchange.full_share * erf(_SHARPNESS * r) + exchange.long_share * erf(blurred * r)
        atoms = np.repeat(np.arange(mol.natm), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())
        self._attraction = (kernel / r)[np.ix_(atoms, atoms)]

    def solve(self, orbitals: Floats, frame: Canonical, couplings: Floats) -> Floats:
        """Return the mixing that changes the couplings by so much.

        `orbitals` are those of the latest exchange matrix, and `frame` is made from them.
        """
        turn = orbitals.T @ self._overlap @ frame.filled
        filled, empty = self._root @ frame.filled, self._root @ frame.empty  # Löwdin's basis

        def apply(mixing: Floats) -> Floats:
            coulomb = self._matrix.coulomb_response(frame.empty @ mixing @ turn.T) @ turn
            change = empty @ mixing @ filled.T
            hole = (self._attraction * (change + change.T)) @ filled
            return frame.gaps * mixing + _COULOMB_SHARE * frame.empty.T @ coulomb - empty.T @ hole

        return _conjugate_gradients(apply, couplings, frame.gaps)


def _conjugate_gradients(apply: Callable[[Floats], Floats], left: Floats, scale: Floats) -> Floats:
    found, direction = np.zeros_like(left), left / scale
    size = np.vdot(left, direction)
    for _ in range(_STEPS):
        applied = apply(direction)
        curvature = np.vdot(direction, applied)
        if curvature <= 0:
            break
        found = found + size / curvature * direction
        left = left - size / curvature * applied
        size, before = np.vdot(left, left / scale), size
        direction = left / scale + size / before * direction
    return found + left / scale / 2
