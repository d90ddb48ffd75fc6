"""Initial guesses for the SCF: from atomic densities, or from a nearby geometry's orbitals."""

from __future__ import annotations

import numpy as np
from pyscf import gto, scf
from scipy.linalg import block_diag

from optbench.conformer import Floats
from optbench.engines.dft import shells
from optbench.engines.dft.frames import BondFrames
from optbench.engines.dft.shells import Shells


def atomic_density_guess(mol: gto.Mole) -> Floats:
    """Return C, (n_ao, n), with 2 C Cᵀ the superposition of atomic densities (MINAO)."""
    density = scf.hf.init_guess_by_minao(mol)
    occupied = density.mo_occ > 0
    return density.mo_coeff[:, occupied] * np.sqrt(density.mo_occ[occupied] / 2)


def ao_rotation(basis: Shells, frames: BondFrames, old: Floats, new: Floats) -> Floats:
    """Return the matrix (n_ao, n_ao) that rotates each atom's AOs as its bonds have rotated.

    `old` and `new` are the two geometries, (n_atoms, 3). The matrix is block-diagonal by shell.
    """
    rotations = frames.axes(new) @ frames.axes(old).transpose(0, 2, 1)
    blocks = []
    for momentum in range(basis.momenta.max() + 1):
        # Fit the rotated harmonics to the unrotated ones, by their values in many directions.
        directions = np.random.default_rng(0).normal(size=(8 * momentum + 4, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        before, after = (
            _harmonics(momentum, basis, at) for at in (directions, directions @ rotations)
        )
        blocks.append(np.linalg.pinv(before) @ after)
    return block_diag(
        *(blocks[m][atom] for m, atom in zip(basis.momenta, basis.atoms, strict=True))
    )


def _harmonics(momentum: int, basis: Shells, points: Floats) -> Floats:
    """Return a shell's angular polynomials at some points, (..., n_points, n_functions)."""
    monomials = (points[..., None, :] ** shells.powers(momentum)).prod(axis=-1)
    return monomials @ shells.harmonics(momentum, basis.cartesian)
