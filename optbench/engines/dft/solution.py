"""The result that the fast SCF and stock PySCF both return."""

from __future__ import annotations

from dataclasses import dataclass

from optbench.conformer import Floats
from optbench.engines.dft.spins import Orbitals


class NotConverged(Exception):
    """An SCF solver did not converge, so the engine tries the next one."""


@dataclass(frozen=True, eq=False)
class FockCorrection:
    """ΔF, the exact Fock matrix minus the model's, and the geometry at which it was found."""

    positions: Floats
    matrix: Floats  # (n_spins, n_ao, n_ao)
    drift: float = 0.0  # how stale it is: the sum of the initial residuals of later geometries


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged SCF without dispersion, in Hartree and Bohr. It is also the next step's guess."""

    energy: float
    gradient: Floats | None  # (n_atoms, 3)
    positions: Floats
    density: Floats  # (n_ao, n_ao), or (2, n_ao, n_ao) for an open shell
    orbitals: Orbitals | None = None  # fast SCF only: the occupied ones
    correction: FockCorrection | None = None  # fast SCF only: the latest one
