"""The axes along which grids are laid, and what the gradient gains because they turn."""

from __future__ import annotations

import numpy as np
from pyscf import gto
from scipy.sparse.csgraph import shortest_path

from optbench.chem.connectivity import connectivity
from optbench.conformer import Floats, Geometry
from optbench.units import BOHR

_DEGENERATE = 1e-3  # principal moments this close, as a share of their sum, define no axes
_OFF_AXIS = 0.7  # Bohr: an atom nearer to a bond's line than this defines no plane with it


def principal_frame(mol: gto.Mole) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the nuclear charges, their offsets from their centre, their moments and axes."""
    charges = np.array([float(gto.charge(symbol)) for symbol in mol.elements])
    centred = mol.atom_coords() - np.average(mol.atom_coords(), axis=0, weights=charges)
    moments, axes = np.linalg.eigh((centred.T * charges) @ centred)
    return charges, centred, moments, axes


def with_turning_grid(mol: gto.Mole, gradient: Floats) -> Floats:
    """Complete a gradient taken at a fixed orientation of the principal axes.

    Turning molecule and grid together changes nothing, so the torque on the molecule is also the
    energy's derivative by the turn of the principal axes, with the other sign.
    """
    charges, centred, moments, axes = principal_frame(mol)
    lever = (centred @ axes).T @ (gradient @ axes)
    gaps = np.subtract.outer(moments, moments)
    gaps[abs(gaps) <= _DEGENERATE * moments.sum()] = np.inf
    return gradient - charges[:, None] * (centred @ axes @ ((lever - lever.T) / gaps) @ axes.T)


class BondFrames:
    """Axes for each atom: along a bond, in the plane of a third atom, and across.

    They turn with the atom's group, so what is expressed in them hardly feels a torsion.
    """

    def __init__(self, mol: gto.Mole) -> None:
        nuclei = mol.atom_coords()
        bonded = connectivity(Geometry(mol.atom_charges().astype(np.int64), nuclei * BOHR))
        hops = shortest_path(bonded, unweighted=True)
        #: The two atoms that set each atom's axes, or the atom itself where there is none.
        self.anchors = np.tile(np.arange(len(nuclei)), (2, 1))
        for atom in range(len(nuclei) if len(nuclei) > 1 else 0):
            others = np.lexsort((-mol.atom_charges(), hops[atom]))[1:]  # near and heavy ones first
            offsets = nuclei[others] - nuclei[atom]
            away = np.linalg.norm(np.cross(offsets, _unit(offsets[0])), axis=1) > _OFF_AXIS
            self.anchors[:, atom] = others[0], others[away][0] if away.any() else atom

    def axes(self, nuclei: Floats) -> Floats:
        """Return each atom's axes as columns, (atoms, 3, 3)."""
        bond, side = self._arms(nuclei)
        along, across = _unit(bond), _unit(np.cross(bond, side))
        return np.stack([along, np.cross(across, along), across], axis=2)

    def gradient(self, nuclei: Floats, torques: Floats) -> Floats:
        """Return the gradient of an energy, given its derivatives by turning each atom's axes."""
        bond, side = self._arms(nuclei)
        along, inward, across = self.axes(nuclei).transpose(2, 0, 1)
        by_side = across * _dot(torques, along) / _dot(side, inward)
        by_bond = np.cross(torques, along) - by_side * _dot(side, along)
        by_bond /= np.linalg.norm(bond, axis=1, keepdims=True)
        gradient = -by_bond - by_side
        np.add.at(gradient, self.anchors, np.stack([by_bond, by_side]))
        return gradient

    def _arms(self, nuclei: Floats) -> tuple[Floats, Floats]:
        """Return the offsets of the anchors. A fixed direction stands in for a missing one."""
        bond, side = nuclei[self.anchors] - nuclei
        lone, linear = self.anchors == np.arange(len(nuclei))
        bond[lone] = 1, 0, 0
        side[linear] = np.eye(3)[abs(bond[linear]).argmin(axis=1)]
        return bond, side


def _dot(left: Floats, right: Floats) -> Floats:
    return (left * right).sum(axis=1, keepdims=True)


def _unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
