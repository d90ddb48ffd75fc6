"""The axes that orient the atomic grids, and the gradient terms due to their rotation."""

from __future__ import annotations

import numpy as np
from pyscf import gto
from scipy.sparse.csgraph import shortest_path

from optbench.chem.connectivity import connectivity
from optbench.chem.principal_axes import axis_stability, principal_axes
from optbench.conformer import Floats, Geometry
from optbench.engines.dft.core_potentials import atomic_numbers
from optbench.units import BOHR

_LEAST_MOMENT = 1e-8  # Bohr²: added to a divisor that is zero in a linear molecule
_OFF_AXIS = 0.7  # Bohr: an atom nearer to a bond's line than this defines no plane with it


def principal_frame(mol: gto.Mole) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the nuclear charges, followed by the three results of `principal_axes`, in Bohr."""
    charges = atomic_numbers(mol).astype(np.float64)
    return charges, *principal_axes(charges, mol.atom_coords())


def add_grid_rotation_term(mol: gto.Mole, gradient: Floats) -> Floats:
    """Complete a gradient (n_atoms, 3) that was taken with the grid's orientation held fixed.

    The grid follows the principal axes. Rotating molecule and grid together changes nothing, so the
    energy's derivative by a rotation of the axes is minus that by a rotation of the molecule.
    First-order perturbation theory gives the response of axes a and b to each atom's displacement,
    Z (r_a δr_b + r_b δr_a) / (m_a - m_b).

    That torque is quadrature error, and the small divisor of a near-symmetric top would magnify
    it many times. There the response passes over to that of the Eckart frame, which is
    Z (r_a δr_b - r_b δr_a) / (m_a + m_b). With either, the forces have no net torque.
    """
    charges, centred, moments, axes = principal_frame(mol)
    stability = axis_stability(charges, centred * BOHR)
    virial = (centred @ axes).T @ (gradient @ axes)
    gaps = np.subtract.outer(moments, moments)
    response = stability / np.where(gaps == 0, np.inf, gaps)
    response += (1 - stability) / (np.add.outer(moments, moments) + _LEAST_MOMENT)
    return gradient - charges[:, None] * (
        centred @ axes @ ((virial - virial.T) * response) @ axes.T
    )


class BondFrames:
    """Local axes for each atom: along a bond, in the plane of a third atom, and normal to both.

    They rotate with the atom's group, so what is expressed in them hardly changes with a torsion.
    """

    def __init__(self, mol: gto.Mole) -> None:
        nuclei, numbers = mol.atom_coords(), atomic_numbers(mol)
        bonded = connectivity(Geometry(numbers, nuclei * BOHR))
        hops = shortest_path(bonded, unweighted=True)
        #: The two atoms that set each atom's axes, or the atom itself where there is none.
        self.reference_atoms = np.tile(np.arange(len(nuclei)), (2, 1))
        for atom in range(len(nuclei) if len(nuclei) > 1 else 0):
            others = np.lexsort((-numbers, hops[atom]))[1:]  # near and heavy ones first
            offsets = nuclei[others] - nuclei[atom]
            away = np.linalg.norm(np.cross(offsets, _unit(offsets[0])), axis=1) > _OFF_AXIS
            self.reference_atoms[:, atom] = others[0], others[away][0] if away.any() else atom

    def axes(self, nuclei: Floats) -> Floats:
        """Return each atom's axes as columns, (n_atoms, 3, 3)."""
        bond, side = self._reference_vectors(nuclei)
        along, normal = _unit(bond), _unit(np.cross(bond, side))
        return np.stack([along, np.cross(normal, along), normal], axis=2)

    def gradient(self, nuclei: Floats, torques: Floats) -> Floats:
        """Return the gradient (n_atoms, 3) that comes from the rotation of the axes.

        `torques` (n_atoms, 3) are the energy's derivatives by rotating each atom's axes.
        """
        bond, side = self._reference_vectors(nuclei)
        along, in_plane, normal = self.axes(nuclei).transpose(2, 0, 1)
        de_dside = normal * _dot(torques, along) / _dot(side, in_plane)
        de_dbond = np.cross(torques, along) - de_dside * _dot(side, along)
        de_dbond /= np.linalg.norm(bond, axis=1, keepdims=True)
        gradient = -de_dbond - de_dside
        np.add.at(gradient, self.reference_atoms, np.stack([de_dbond, de_dside]))
        return gradient

    def _reference_vectors(self, nuclei: Floats) -> tuple[Floats, Floats]:
        """Return the vectors to both reference atoms, or a fixed direction for a missing one."""
        bond, side = nuclei[self.reference_atoms] - nuclei
        lone, linear = self.reference_atoms == np.arange(len(nuclei))
        bond[lone] = 1, 0, 0
        side[linear] = np.eye(3)[abs(bond[linear]).argmin(axis=1)]
        return bond, side


def _dot(left: Floats, right: Floats) -> Floats:
    return (left * right).sum(axis=1, keepdims=True)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
