from dataclasses import replace

import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import rdMolAlign
from scipy.spatial.transform import Rotation

from optbench.chem import rmsd
from optbench.chem.molecule import to_mol
from optbench.chem.rmsd import best_fit, best_rmsd
from optbench.conformer import Geometry
from tests.support import embed

MOLECULES = [
    "OCCF",
    "c1ccccc1",
    "CC(C)Cc1ccc(cc1)C(C)C(=O)O",
    "CC(C)(C)c1cc(cc(c1O)C(C)(C)C)[N+](=O)[O-]",
    "NC(=N)c1ccc(cc1)S(N)(=O)=O",
    "C=C(C)C1CCC(C)=CC1",
    "[NH3+]C(CC(=O)[O-])C(=O)O",
    "OP(=O)(O)OCCc1ncc[nH]1",
    "C1C2CC3CC1CC(C2)C3",
    "FC(F)(F)c1cc(cc(c1)C(F)(F)F)C(F)(F)F",
]
SIX_CF3 = "FC(F)(F)c1c(C(F)(F)F)c(C(F)(F)F)c(C(F)(F)F)c(C(F)(F)F)c1C(F)(F)F"


def rdkit_rmsd(start, positions, reference):
    probe, target = (Chem.RemoveAllHs(to_mol(start.moved_to(p))) for p in (positions, reference))
    return rdMolAlign.GetBestRMS(probe, target)


@pytest.mark.parametrize("smiles", MOLECULES)
def test_equals_rdkit(smiles):
    start = embed(smiles)
    for seed in range(2, 6):
        other = embed(smiles, seed).positions
        expected = rdkit_rmsd(start, other, start.positions)
        assert best_rmsd(start, other, start.positions) == (
            pytest.approx(expected, abs=1e-5),
            False,
        )


@pytest.mark.parametrize("smiles", MOLECULES)
def test_needs_no_bond_orders(smiles):
    start, other = embed(smiles), embed(smiles, 7).positions
    value, _ = best_rmsd(replace(start, mapped_smiles=None), other, start.positions)
    assert value == pytest.approx(rdkit_rmsd(start, other, start.positions), abs=1e-5)


@pytest.mark.quick
def test_rigid_motion_is_free_and_a_mirror_image_is_not():
    start = embed("C[C@H](N)C(F)=O")
    moved = Rotation.random(random_state=1).apply(start.positions) + 3
    untouched = moved.copy()
    fit = best_fit(start, moved, start.positions)
    assert fit.rmsd < 1e-9
    assert np.allclose(fit.positions, start.positions)
    assert np.array_equal(moved, untouched)
    assert best_rmsd(start, -start.positions, start.positions)[0] > 0.3


def test_six_cf3_groups_are_matched_exactly():
    start = embed(SIX_CF3)
    turned = start.positions.copy()
    for group in to_mol(start).GetSubstructMatches(Chem.MolFromSmarts("C(F)(F)F")):
        turned[list(group[1:])] = turned[np.roll(group[1:], 1)]
    assert best_rmsd(start, turned, start.positions) == (pytest.approx(0, abs=1e-6), False)


def test_a_search_cut_short_says_so_and_gives_an_upper_bound(monkeypatch):
    start, other = embed(MOLECULES[-1]), embed(MOLECULES[-1], 3).positions
    monkeypatch.setattr(rmsd, "MOST_MATCHES", 2)
    value, cut_short = best_rmsd(start, other, start.positions)
    assert cut_short
    assert value >= rdkit_rmsd(start, other, start.positions) - 1e-6


def test_a_heap_of_like_atoms_ends():
    grid = 4.0 * np.indices((5, 5, 4)).reshape(3, -1).T
    other = grid + np.random.default_rng(0).normal(0, 0.1, grid.shape)
    value, cut_short = best_rmsd(Geometry(np.full(100, 18), grid), other, grid)
    assert cut_short
    assert value < 0.2


@pytest.mark.parametrize(("smiles", "expected"), [("C", 0.0), ("[H][H]", 0.1)])
def test_one_heavy_atom_or_none(smiles, expected):
    start = embed(smiles)
    stretched = start.positions.copy()
    axis = stretched[1] - stretched[0]
    stretched[1] += 0.2 * axis / np.linalg.norm(axis)
    assert best_rmsd(start, stretched, start.positions)[0] == pytest.approx(expected, abs=1e-9)
