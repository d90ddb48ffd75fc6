"""Effective core potentials, such as iodine's in the def2 basis sets. PySCF gives the integrals."""

from __future__ import annotations

import numpy as np
from pyscf import gto

from optbench.conformer import Floats, Ints
from optbench.engines.dft import shells


def atomic_numbers(mol: gto.Mole) -> Ints:
    """Return the atomic numbers. `mol.atom_charges()` leaves out the electrons of any core."""
    return np.array([gto.charge(symbol) for symbol in mol.elements], np.int64)


def core_potential_matrix(mol: gto.Mole) -> Floats:
    """Return <μ|U|ν>, (n_ao, n_ao), summed over the atoms that have a potential U."""
    return mol.intor_symmetric("ECPscalar") if mol.has_ecp() else np.zeros((mol.nao, mol.nao))


def core_potential_gradient(mol: gto.Mole, density: Floats, atom_of_ao: Ints) -> Floats:
    """Return the gradient (n_atoms, 3) of Σ D_μν <μ|U|ν> at a fixed density matrix."""
    gradient = np.zeros((mol.natm, 3))
    for atom in np.unique(mol._ecpbas[:, gto.ATOM_OF]) if mol.has_ecp() else ():
        with mol.with_rinv_at_nucleus(atom):
            terms = np.einsum("xmn,mn->xm", mol.intor("ECPscalar_iprinv"), density)
        gradient -= 2 * shells.sum_by_atom(atom_of_ao, terms, mol.natm)
        gradient[atom] += 2 * terms.sum(axis=1)  # moving all the atoms together changes nothing
    return gradient
