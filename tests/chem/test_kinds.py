import pytest

from optbench.chem.kinds import TermNames
from tests.support import embed


@pytest.mark.parametrize(
    ("smiles", "atoms", "name"),
    [
        ("CC(=O)NC", (0, 1, 3, 4), "amide C–N"),
        ("CC(=O)NC", (3, 4), "C–N"),
        ("CC(=O)NC", (2, 1, 3), "amide N–C=O"),
        ("C[N+](=O)[O-]", (0, 1), "nitro C–N"),
        ("C[N+](=O)[O-]", (1, 2), "nitro N–O"),
        ("C[N+](=O)[O-]", (1, 3), "nitro N–O"),
        ("c1ccccc1-c1ccccn1", (5, 6), "biaryl C–C"),
        ("c1ccccc1-c1ccccn1", (4, 5), "C:C"),
        ("CS(=O)(=O)N", (1, 4), "sulfonamide S–N"),
        ("CS(=O)(=O)C", (1, 2), "sulfonyl S=O"),
        ("NC(=O)N", (0, 1), "urea C–N"),
        ("COC=O", (1, 2), "ester C–O"),
        ("CC(=O)[O-]", (1, 2), "carboxylate C–O"),
        ("COc1ccccc1", (1, 2), "aryl ether C–O"),
    ],
)
def test_the_common_groups_have_names(smiles, atoms, name):
    assert TermNames(embed(smiles)).of(atoms) == name
