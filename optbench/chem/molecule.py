"""Geometries as RDKit molecules and ASE atoms.

Bond orders travel as a mapped SMILES: every atom is written, hydrogens too, and its map number is
its place in the geometry, counted from 1.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from rdkit import Chem

from optbench.conformer import Geometry

if TYPE_CHECKING:
    from ase import Atoms


def mapped_smiles(mol: Chem.Mol) -> str:
    """Return the bond orders of a molecule that has all its hydrogens as atoms."""
    mol = Chem.Mol(mol)
    for atom in mol.GetAtoms():
        atom.SetAtomMapNum(atom.GetIdx() + 1)
    return str(Chem.MolToSmiles(mol, canonical=False))


def to_mol(geometry: Geometry) -> Chem.Mol | None:
    """Return the molecule with its bond orders and positions, or None if it has no bond orders."""
    if geometry.mapped_smiles is None:
        return None
    options = Chem.SmilesParserParams()
    options.removeHs = False
    mol = Chem.MolFromSmiles(geometry.mapped_smiles, options)
    order = np.argsort([atom.GetAtomMapNum() for atom in mol.GetAtoms()])
    mol = Chem.RenumberAtoms(mol, order.tolist())
    for atom in mol.GetAtoms():
        atom.SetAtomMapNum(0)
    Chem.SanitizeMol(mol)
    conformer = Chem.Conformer(len(geometry))
    conformer.SetPositions(np.ascontiguousarray(geometry.positions, dtype=np.float64))
    mol.AddConformer(conformer)
    return mol


def to_atoms(geometry: Geometry) -> Atoms:
    """Return ASE atoms that state charge and spin in each way that calculators look for them."""
    from ase import Atoms

    atoms = Atoms(numbers=geometry.numbers, positions=geometry.positions)
    # MACE, UMA and Orb read `charge` and `spin` (the multiplicity); AIMNet2 reads `mult`.
    atoms.info.update(
        charge=geometry.charge, spin=geometry.multiplicity, mult=geometry.multiplicity
    )
    # xtb and tblite sum per-atom charges and moments.
    first_atom = np.eye(1, len(geometry))[0]
    if geometry.charge:
        atoms.set_initial_charges(first_atom * geometry.charge)
    if geometry.multiplicity > 1:
        atoms.set_initial_magnetic_moments(first_atom * (geometry.multiplicity - 1))
    return atoms
