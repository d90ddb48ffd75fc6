"""An approximate orbital Hessian, whose Newton steps halve the number of SCF iterations.

For a rotation κ (n_virt, n_occ) of occupied into virtual orbitals,

    (H κ)_ai = (ε_a - ε_i) κ_ai + 0.8 δJ_ai - δK_ai.

Diagonalizing the Fock matrix amounts to keeping only the first term. δJ is the Coulomb response.
δK, the attraction of electron and hole, is approximated by Löwdin charges on the atoms that
interact by a damped 1/r. H decides only how fast the SCF converges, not to what.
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
from optbench.engines.dft.spins import Orbitals

_COULOMB_SCALE = 0.8  # below 1 to stand in for the XC response, which is left out
_ATOM_OMEGA = 0.6  # 1/Bohr: two atoms' charges repel by erf(this r)/r
_CG_STEPS = 2


@dataclass(frozen=True)
class CanonicalOrbitals:
    """Occupied and virtual orbitals that diagonalize the Fock matrix within each of the spaces."""

    occupied: Floats  # (n_ao, n_occ)
    virtual: Floats  # (n_ao, n_virt)
    gaps: Floats  # ε_a - ε_i, (n_virt, n_occ)
    fock_vo: Floats  # the virtual-occupied block of F, (n_virt, n_occ)


def canonical(orbitals: Floats, fock: Floats, overlap: Overlap) -> CanonicalOrbitals:
    """Return the canonical orbitals of the space of `orbitals` and of its complement."""
    spaces = overlap.orthonormal @ np.linalg.qr(overlap.sx.T @ orbitals, mode="complete")[0]
    occupied, virtual = np.hsplit(spaces, [orbitals.shape[1]])
    (e_occ, u_occ), (e_virt, u_virt) = (np.linalg.eigh(u.T @ fock @ u) for u in (occupied, virtual))
    occupied, virtual = occupied @ u_occ, virtual @ u_virt
    return CanonicalOrbitals(
        occupied, virtual, e_virt[:, None] - e_occ, virtual.T @ (fock @ occupied)
    )


class OrbitalHessian:
    """The approximate derivative H of the Fock block F_vo by the orbital rotation κ."""

    def __init__(self, mol: gto.Mole, overlap: Overlap, matrix: ExchangeMatrix) -> None:
        exchange = matrix.exchange
        self._exchange_matrix = matrix
        self._overlap = overlap.matrix
        self._sqrt_overlap = overlap.power(0.5)
        r = gto.inter_distance(mol) + 1e-6
        lr_omega = _ATOM_OMEGA * exchange.omega / np.hypot(_ATOM_OMEGA, exchange.omega)
        kernel = exchange.alpha * erf(_ATOM_OMEGA * r) + exchange.beta * erf(lr_omega * r)
        atoms = np.repeat(np.arange(mol.natm), np.diff(mol.aoslice_by_atom()[:, 2:]).ravel())
        self._gamma = (kernel / r)[np.ix_(atoms, atoms)]

    def solve(
        self, orbitals: Orbitals, spins: list[CanonicalOrbitals], fock_vo: list[Floats]
    ) -> list[Floats]:
        """Return the κ of each spin, (n_virt, n_occ), that roughly solve H κ = F_vo.

        `orbitals` are those of the latest exchange matrix, and `spins` are made from them.
        """
        to_canonical = [
            part.T @ (self._overlap @ mos.occupied)
            for part, mos in zip(orbitals, spins, strict=True)
        ]
        lowdin_occupied = [self._sqrt_overlap @ mos.occupied for mos in spins]
        ends = np.cumsum([mos.gaps.size for mos in spins])[:-1]

        def by_spin(vector: Floats) -> list[Floats]:
            parts = zip(np.split(vector, ends), spins, strict=True)
            return [part.reshape(mos.gaps.shape) for part, mos in parts]

        def apply(vector: Floats) -> Floats:
            changes = [mos.virtual @ k for mos, k in zip(spins, by_spin(vector), strict=True)]
            coulomb = self._exchange_matrix.coulomb_response(
                [change @ u.T for change, u in zip(changes, to_canonical, strict=True)]
            )
            responses = []
            for spin, occupied in enumerate(lowdin_occupied):
                density_change = self._sqrt_overlap @ changes[spin] @ occupied.T
                electron_hole = (self._gamma * (density_change + density_change.T)) @ occupied
                response = _COULOMB_SCALE * coulomb[spin] @ to_canonical[spin]
                responses.append(
                    spins[spin].virtual.T @ (response - self._sqrt_overlap @ electron_hole)
                )
            return gaps * vector + _joined(responses)

        gaps = _joined([mos.gaps for mos in spins])
        return by_spin(_conjugate_gradients(apply, _joined(fock_vo), gaps))


def _joined(parts: list[Floats]) -> Floats:
    return np.concatenate([part.ravel() for part in parts])


def _conjugate_gradients(
    apply: Callable[[Floats], Floats], residual: Floats, preconditioner: Floats
) -> Floats:
    """Solve apply(x) = residual roughly: a few preconditioned CG steps, then half a Jacobi step."""
    x, direction = np.zeros_like(residual), residual / preconditioner
    rz = np.vdot(residual, direction)
    for _ in range(_CG_STEPS):
        applied = apply(direction)
        curvature = np.vdot(direction, applied)
        if curvature <= 0:
            break
        x = x + rz / curvature * direction
        residual = residual - rz / curvature * applied
        rz, rz_before = np.vdot(residual, residual / preconditioner), rz
        direction = residual / preconditioner + rz / rz_before * direction
    return x + residual / preconditioner / 2
