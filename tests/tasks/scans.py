"""Small scans and sets of conformers, with made-up references."""

import ase.io
import numpy as np
from ase import Atoms
from rdkit import Chem
from rdkit.Chem import AllChem, rdMolTransforms

OPTIONS = {"energy_unit": "kcal/mol", "workers": 1}


def turned(smiles, angle, atoms=(0, 1, 2, 3)):
    """Return a molecule at MMFF's minimum, but for one dihedral that is turned rigidly."""
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=1)
    AllChem.MMFFOptimizeMolecule(mol)
    rdMolTransforms.SetDihedralDeg(mol.GetConformer(), *atoms, angle)
    return mol


def mmff_kcal(mol):
    return AllChem.MMFFGetMoleculeForceField(
        mol, AllChem.MMFFGetMoleculeProperties(mol)
    ).CalcEnergy()


def frame(smiles, angle, reference=None, atoms=(0, 1, 2, 3), **info):
    """Return a frame whose reference is, unless it is given, MMFF's energy with a smooth error."""
    mol = turned(smiles, angle, atoms)
    if reference is None:
        reference = 0.9 * mmff_kcal(mol) + 0.3 * np.sin(np.radians(angle))
    info = {"smiles": smiles, "relative_energy": float(reference), **info}
    numbers = [atom.GetAtomicNum() for atom in mol.GetAtoms()]
    return Atoms(numbers, mol.GetConformer().GetPositions(), info=info)


def scan(smiles, angles=(0, 60, 120, 180), **info):
    return [frame(smiles, angle, **{"name": f"{smiles}_{angle}"} | info) for angle in angles]


def write(path, frames):
    ase.io.write(path, frames, format="extxyz")
    return path


def write_scans(path):
    """Write scans of difluoroethane, butane and an anion. The second states no dihedral."""
    frames = scan("FCCF", scan="fluorines", dihedral=[0, 1, 2, 3]) + scan("CCCC", scan="butane")
    return write(path, frames + scan("FCC[O-]", scan="anion", dihedral="0 1 2 3"))
