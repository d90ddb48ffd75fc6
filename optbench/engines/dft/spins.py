"""Orbitals by spin. A closed shell has one doubly occupied set, and an open shell has α and β."""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats

#: One matrix (n_ao, n_occ) for each spin, such as the occupied orbitals C or the product F C.
Orbitals = list[Floats]


def occupation(orbitals: Orbitals) -> int:
    """Return how many electrons each orbital holds."""
    return 2 // len(orbitals)


def density_matrices(orbitals: Orbitals) -> Floats:
    """Return (n_spins, n_ao, n_ao), whose sum over the spins is the density matrix D."""
    return occupation(orbitals) * np.array([part @ part.T for part in orbitals])


def spin_squared(densities: Floats, overlap: Floats) -> float:
    """Return <S²> = S_z (S_z + 1) + N_β - Tr[D_α S D_β S] of an unrestricted determinant."""
    alpha, beta = densities @ overlap
    s_z = (np.trace(alpha) - np.trace(beta)) / 2
    return float(s_z * (s_z + 1) + np.trace(beta) - np.vdot(alpha, beta.T))
