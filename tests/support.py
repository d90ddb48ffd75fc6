"""Helpers for all tests."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import AllChem

from optbench.chem.molecule import mapped_smiles
from optbench.conformer import Geometry
from tests import preloaded

ROOT = Path(__file__).resolve().parents[1]
OPTBENCH = [sys.executable, "-m", "optbench"]


def lacking(reason):
    """Skip a test for want of a program or a package. In CI that is a failure."""
    if os.environ.get("OPTBENCH_TEST_NO_SKIPS"):
        pytest.fail(reason)
    pytest.skip(reason)


def embed(smiles, seed=1):
    """Return an ETKDG geometry with its bond orders, charge and spin."""
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMolecule(mol, randomSeed=seed)
    return Geometry(
        np.array([atom.GetAtomicNum() for atom in mol.GetAtoms()]),
        mol.GetConformer().GetPositions(),
        charge=Chem.GetFormalCharge(mol),
        multiplicity=1 + sum(atom.GetNumRadicalElectrons() for atom in mol.GetAtoms()),
        mapped_smiles=mapped_smiles(mol),
    )


def optbench(*arguments, expect=0, **options):
    """Run the command as a user would, check its exit code, and return the finished process."""
    done = preloaded.run([*OPTBENCH, *map(str, arguments)], timeout=600, **options)
    assert done.returncode == expect, done.stdout + done.stderr
    assert "Traceback" not in done.stderr, done.stderr
    return done
