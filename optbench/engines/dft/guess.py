"""Where an SCF starts: from atoms, or from a nearby geometry's solution."""

from __future__ import annotations

import numpy as np
from pyscf import gto, scf
from scipy.linalg import block_diag

from optbench.conformer import Floats
from optbench.engines.dft import shells
from optbench.engines.dft.frames import BondFrames
from optbench.engines.dft.shells import Shells


def from_atoms(mol: gto.Mole) -> Floats:
    """Return C, with 2 C Cᵀ the sum of the atoms' densities."""
    density = scf.hf.init_guess_by_minao(mol)
    filled = density.mo_occ > 0
    return density.mo_coeff[:, filled] * np.sqrt(density.mo_occ[filled] / 2)


def turning(basis: Shells, frames: BondFrames, old: Floats, new: Floats) -> Floats:
    """Return the matrix that turns each atom's functions as its bonds have turned."""
    turns = frames.axes(new) @ frames.axes(old).transpose(0, 2, 1)
    blocks = []
    for momentum in range(basis.momenta.max() + 1):
        # A harmonic's turned values on enough directions show what mixture it has become.
        directions = np.random.default_rng(0).normal(size=(8 * momentum + 4, 3))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        before, after = (_harmonics(momentum, basis, at) for at in (directions, directions @ turns))
        blocks.append(np.linalg.pinv(before) @ after)
    return block_diag(
        *(blocks[m][atom] for m, atom in zip(basis.momenta, basis.atoms, strict=True))
    )


def _harmonics(momentum: int, basis: Shells, points: Floats) -> Floats:
    monomials = (points[..., None, :] ** shells.powers(momentum)).prod(axis=-1)
    return monomials @ shells.harmonics(momentum, basis.cartesian)
