from dataclasses import replace

import numpy as np

from optbench.conformer import Conformer
from optbench.export.isomers import as_found, with_own_ids
from tests.support import embed

KEYS = {"moses_id": 7, "InChIKey": "X", "split": "test"}


def conformer(smiles, **changes):
    return Conformer("7_0", "7", replace(embed(smiles), **changes), smiles, keys=KEYS)


def test_the_same_molecule_keeps_its_names():
    start = conformer("CCO")
    found = as_found(start, start.start.positions * -1)
    assert (found.smiles, found.molecule, found.keys) == ("CCO", "7", KEYS)


def test_a_tautomer_has_its_own_bonds_and_id():
    start = conformer("CC=O")
    found = as_found(start, embed("C=CO").positions[[0, 1, 2, 3, 4, 6, 5]])
    assert (found.smiles, found.keys) == ("C=CO", {"split": "test"})
    assert found.start.mapped_smiles not in (None, start.start.mapped_smiles)
    assert [c.keys["moses_id"] for c in with_own_ids([found, start])] == [8, 7]


def test_a_wreck_has_no_smiles_and_no_bonds():
    start = conformer("CCO")
    for positions in (3 * start.start.positions, np.zeros((9, 3))):
        found = as_found(start, positions)
        assert found.smiles is None and found.start.mapped_smiles is None


def test_a_mirror_image_is_named_without_bond_orders_and_keeps_no_old_tags():
    for changes in ({}, {"mapped_smiles": None}):
        start = conformer("C[C@H](F)Cl", **changes)
        found = as_found(start, -start.start.positions)
        assert found.smiles == "C[C@@H](F)Cl" and "@" not in found.start.mapped_smiles
