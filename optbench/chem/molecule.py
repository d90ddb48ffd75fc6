"""Geometries as RDKit molecules.

Bond orders travel as a mapped SMILES: every atom is written, hydrogens too, and its map number is
its place in the geometry, counted from 1.
"""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence

import numpy as np
from rdkit import Chem

from optbench.chem.atoms import to_atoms as to_atoms
from optbench.conformer import Floats, Geometry, Ints
from optbench.errors import RecordError

MAX_ATOMS = 1000
MAX_RINGS = 600  # a fullerene of 1,000 atoms has 502


def check_size(atoms: int) -> None:
    """Refuse a record with no atoms or too many."""
    if atoms < 1:
        raise RecordError("it has no atoms")
    if atoms > MAX_ATOMS:
        raise RecordError(f"it has {atoms:,} atoms, and the limit is {MAX_ATOMS:,}")


def check_rings(mol: Chem.Mol) -> None:
    """Refuse a molecule with so many rings that RDKit's ring search would take too long."""
    if (rings := mol.GetNumBonds() - mol.GetNumAtoms() + 1) > MAX_RINGS:
        raise RecordError(f"its bonds close at least {rings:,} rings, and the limit is {MAX_RINGS}")


def atom_label(numbers: Sequence[int] | Ints, atom: int) -> str:
    """Return an atom's symbol and its place, counted from 1."""
    return f"{Chem.GetPeriodicTable().GetElementSymbol(int(numbers[atom]))}{atom + 1}"


def named_atoms(numbers: Sequence[int] | Ints, *atoms: int) -> str:
    """Return atoms as a message names them, such as "C1 and H4 (counted from 1)"."""
    return " and ".join(atom_label(numbers, atom) for atom in atoms) + " (counted from 1)"


def skeleton(numbers: Sequence[int], pairs: Iterable[Sequence[int]]) -> Chem.RWMol:
    """Return atoms joined by single bonds, with no implicit hydrogens."""
    mol = Chem.RWMol()
    for number in numbers:
        atom = Chem.Atom(number)
        atom.SetNoImplicit(True)
        mol.AddAtom(atom)
    for i, j in pairs:
        mol.AddBond(i, j, Chem.BondType.SINGLE)
    return mol


def placed(mol: Chem.Mol, positions: Floats) -> Chem.Mol:
    """Add a conformer to a molecule, and return the molecule."""
    conformer = Chem.Conformer(len(positions))
    conformer.SetPositions(np.ascontiguousarray(positions, dtype=np.float64))
    mol.AddConformer(conformer, assignId=True)
    return mol


def mapped_smiles(mol: Chem.Mol) -> str:
    """Return the mapped SMILES of a molecule that has explicit hydrogens."""
    mol = Chem.Mol(mol)
    for atom in mol.GetAtoms():
        atom.SetAtomMapNum(atom.GetIdx() + 1)
    return str(Chem.MolToSmiles(mol, canonical=False))


def to_mol(geometry: Geometry) -> Chem.Mol | None:
    """Return the molecule with its bond orders and positions, or None if it has no bond orders."""
    if geometry.mapped_smiles is None:
        return None
    return placed(Chem.Mol(from_mapped_smiles(geometry.mapped_smiles)), geometry.positions)


@functools.lru_cache(64)
def from_mapped_smiles(mapped: str) -> Chem.Mol:
    """Return the molecule with its atoms in order. It is shared, and must not be changed."""
    options = Chem.SmilesParserParams()
    options.removeHs = False
    mol = Chem.MolFromSmiles(mapped, options)
    order = np.argsort([atom.GetAtomMapNum() for atom in mol.GetAtoms()])
    mol = Chem.RenumberAtoms(mol, order.tolist())
    for atom in mol.GetAtoms():
        atom.SetAtomMapNum(0)
    Chem.SanitizeMol(mol)
    return mol
