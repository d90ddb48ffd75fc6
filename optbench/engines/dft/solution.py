"""What the tuned and the stock SCF both hand back."""

from __future__ import annotations

from dataclasses import dataclass

from optbench.conformer import Floats


class NotConverged(Exception):
    """One way of solving the SCF equations gave up."""


@dataclass(frozen=True, eq=False)
class Correction:
    """The exact Fock matrix less the model's, and where it was found."""

    positions: Floats
    matrix: Floats
    drift: float = 0.0  # the sum of the first residuals of the steps since


@dataclass(frozen=True, eq=False)
class Solution:
    """A converged SCF without dispersion, in Hartree and Bohr. It is also the next step's guess."""

    energy: float
    gradient: Floats | None
    positions: Floats
    density: Floats
    orbitals: Floats | None = None  # tuned only: the occupied ones
    correction: Correction | None = None  # tuned only: the latest one
