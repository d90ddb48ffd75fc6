from dataclasses import replace

import numpy as np
import pytest

from optbench.chem.connectivity import bonds_changed
from tests.support import embed


@pytest.fixture(params=["with bond orders", "without"])
def make(request):
    if request.param == "without":
        return lambda smiles: replace(embed(smiles), mapped_smiles=None)
    return embed


@pytest.mark.parametrize("smiles", ["C1C2CC1C2", "BrCCS(=O)(=O)NF", "OO", "Oc1ccccc1C=O"])
def test_another_conformer_has_the_same_bonds(make, smiles):
    assert not bonds_changed(make(smiles), embed(smiles, seed=5).positions)


@pytest.mark.quick
def test_a_lost_hydrogen_is_a_change(make):
    start = make("CCO")
    positions = start.positions.copy()
    positions[-1] += 2 * (positions[-1] - positions[2])
    assert bonds_changed(start, positions)


def test_a_new_bond_is_a_change(make):
    start = make("O")
    positions = np.array([[0, 0, 0], [0.9, 0.37, 0], [0.9, -0.37, 0]])
    assert bonds_changed(start, positions)


def test_positions_that_are_not_finite_are_a_change(make):
    assert bonds_changed(make("O"), np.full((3, 3), np.nan))
