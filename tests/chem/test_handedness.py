"""Conformers that share a key of handedness get the answers that a full search gives them."""

import pytest
from rdkit import Chem
from rdkit.Chem import AllChem

from optbench.chem.bond_orders import LewisStructure
from optbench.chem.matching import molecule_numbers
from optbench.conformer import Geometry


@pytest.mark.parametrize("smiles", ["CC(O)C(O)C", "CC=CC(F)Cl", "CC1CCC(C)CC1", "CC(N)C=NO"])
def test_stereoisomers_stay_apart(smiles):
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    AllChem.EmbedMultipleConfs(mol, 10, randomSeed=3)
    places, shared = [c.GetPositions() for c in mol.GetConformers()], LewisStructure(mol)
    alone = [LewisStructure(mol).smiles_at(positions) for positions in places]
    assert [shared.smiles_at(positions) for positions in places] == alone and len(set(alone)) > 1
    geometries = [Geometry(shared.numbers, p, mapped_smiles=shared.mapped_smiles) for p in places]
    assert list(molecule_numbers(geometries)) == list(map(list(dict.fromkeys(alone)).index, alone))
