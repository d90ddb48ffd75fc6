import itertools
from dataclasses import replace

import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import rdMolTransforms

from optbench.chem.bond_orders import from_smiles
from optbench.chem.connectivity import bonds_changed
from optbench.chem.embedding import embed
from optbench.chem.molecule import to_mol
from optbench.chem.stereo import stereo_changed


def embedded(smiles):
    return embed(from_smiles(smiles), 1)[0]


def answers(start, positions):
    """With bond orders and without."""
    assert not bonds_changed(start, positions)
    return {stereo_changed(s, positions) for s in (start, replace(start, mapped_smiles=None))}


def twisted(start, atoms, by):
    conformer = (mol := to_mol(start)).GetConformer()
    angle = rdMolTransforms.GetDihedralDeg(conformer, *atoms)
    rdMolTransforms.SetDihedralDeg(conformer, *atoms, angle + by)
    return mol.GetConformer().GetPositions()


@pytest.mark.quick
@pytest.mark.parametrize(
    ("smiles", "chiral"),
    [
        ("C[C@H](F)Cl", True),
        ("C[S@](=O)CC", True),
        ("C[P@](CC)c1ccccc1", True),
        ("C[P@](=O)(F)OC", True),
        ("C[N@+](CC)(CCC)CCO", True),
        ("CC=C=CC", True),
        ("CN1OC1(C)C", True),  # an oxaziridine
        ("FC1(F)CN2CCCN1C2", True),  # bridgeheads, as in Tröger's base
        ("C[C@@H](O)[C@@H](C)O", True),
        ("C[C@@H](O)[C@H](C)O", False),  # meso
        ("CN(CC)CCC", False),
        ("CN1CC1(C)C", False),
        ("C1CCN2CCCN2C1", False),  # fused, not bridged
        ("CC(C)C(C(C)(C)C)C(C)C", False),
        ("COP(=O)([O-])OCC", False),
        ("COP(=O)(O)OCC", False),
        ("C[C@H]1CC[C@@H](C)CC1", False),
        ("OC12CC3CC(CC(C3)C1)C2", False),
        ("C/C=C/C", False),
    ],
)
def test_a_mirror_image_is_another_molecule_only_if_it_is_chiral(smiles, chiral):
    start = embedded(smiles)
    assert answers(start, start.positions * [1, 1, -1]) == {chiral}
    assert answers(start, start.positions[:, [1, 2, 0]] + 3) == {False}


@pytest.mark.parametrize(
    ("smiles", "rigid"),
    [
        ("CC=CC", True),
        ("CC=NC", True),
        ("CC=NO", True),
        ("CN=NC", True),
        ("CC=CC(=O)[O-]", True),
        ("CC=C[N+](=O)[O-]", True),
        ("CC=[N+](C)[O-]", True),
        ("CC=[N+](C)CC", True),
        ("CC=CN(C)C", True),
        ("CC=C(C)C", False),
        ("CC=N", False),
        ("CN=C(C)N", False),
        ("CN=C(N)NC", False),
        ("C[NH+]=C(C)N", False),
        ("C[NH+]=C(C)[O-]", False),  # an amide, written with charges
        ("CN=C(C)[O-]", False),
        ("NC=CC=[NH2+]", False),
        ("[O-]C=CC=O", False),
        ("CNC(C)=O", False),
        ("C=CC=C", False),
    ],
)
def test_half_a_turn_changes_only_a_bond_that_is_truly_double(smiles, rigid):
    start = embedded(smiles)
    assert answers(start, twisted(start, (0, 1, 2, 3), 180)) == {rigid}
    assert answers(start, twisted(start, (0, 1, 2, 3), 40)) == {False}


def test_a_radical_with_no_bond_orders_is_judged_by_its_lengths():
    start = embedded("CC=CCC[O]")
    assert answers(start, twisted(start, (0, 1, 2, 3), 180)) == {True}


@pytest.mark.parametrize(
    "pattern",
    [
        "C[C{}H]1CC[C{}H](C)CC1",
        "C[C{}H](O)[C{}H](O)[C{}H](C)O",
        "C[C{}H]1[C{}H](C)[C{}H](C)[C{}H]1C",
        "C/C=C/[C{}H](O)/C=C\\C",
        "C1CC[C{}H]2CCCC[C{}H]2C1",
    ],
)
def test_stereoisomers_are_told_apart_as_inchi_tells_them(pattern):
    hands = itertools.product(("@", "@@"), repeat=pattern.count("{}"))
    isomers = [embedded(pattern.format(*each)) for each in hands]
    names = [Chem.MolToInchi(to_mol(isomer)) for isomer in isomers]
    assert len(set(names)) > 1
    for (a, first), (b, second) in itertools.combinations(zip(isomers, names, strict=True), 2):
        assert stereo_changed(a, b.positions) == (first != second)


def test_what_is_undecided_at_the_start_cannot_be_inverted():
    alkene = embedded("C/C=C/C")
    askew = alkene.moved_to(twisted(alkene, (0, 1, 2, 3), 80))
    assert answers(askew, twisted(alkene, (0, 1, 2, 3), 180)) == {False}
    sulfoxide = embedded("C[S@](=O)CC")
    flat = sulfoxide.positions.copy()
    flat[1] += 0.9 * (flat[[0, 2, 3]].mean(axis=0) - flat[1])
    assert not stereo_changed(sulfoxide.moved_to(flat), sulfoxide.positions * [1, 1, -1])


def test_a_broken_molecule_is_no_stereoisomer():
    start = embedded("C[C@H](F)Cl")
    assert not stereo_changed(start, start.positions * [3, 3, -3])
    assert not stereo_changed(start, start.positions * np.nan)
