import itertools

import numpy as np
import pytest
from rdkit import Chem
from rdkit.Chem import rdMolAlign

from optbench.build.starts import CLUSTER_RMSD, covering_centroids, embed_starts
from optbench.chem.molecule import to_mol


@pytest.mark.quick
def test_the_fewest_clusters_that_cover_95_percent_are_kept():
    sizes = [3, 60, 2, 30, 5]
    clusters = [[100 * place + i for i in range(size)] for place, size in enumerate(sizes)]
    assert covering_centroids(clusters) == [100, 300, 400]


@pytest.mark.quick
def test_a_rigid_molecule_has_one_start():
    assert len(embed_starts("c1ccncc1", 10, 0)) == 1


def test_a_flexible_molecule_has_distinct_starts_up_to_the_cap():
    starts = embed_starts("OCCCCCl", 4, 0)
    assert len(starts) == 4
    skeletons = [Chem.RemoveHs(to_mol(start)) for start in starts]
    for one, other in itertools.combinations(skeletons, 2):
        assert rdMolAlign.GetBestRMS(Chem.Mol(one), other) > CLUSTER_RMSD
    assert np.array_equal(embed_starts("OCCCCCl", 1, 0)[0].positions, starts[0].positions)


def test_the_seed_decides_the_starts():
    first, again, other = (embed_starts("OCCF", 1, seed)[0].positions for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.allclose(first, other)


@pytest.mark.parametrize(
    ("smiles", "charge", "multiplicity"), [("CC(=O)[O-]", -1, 1), ("[CH3]", 0, 2), ("[Cl-]", -1, 1)]
)
def test_charge_and_spin_come_from_the_smiles(smiles, charge, multiplicity):
    (start,) = embed_starts(smiles, 1, 0)
    assert (start.charge, start.multiplicity) == (charge, multiplicity)


def test_stereocentres_are_embedded_as_written():
    mol = to_mol(embed_starts("N[C@@H]1CONC1=O", 1, 0)[0])
    Chem.AssignStereochemistryFrom3D(mol)
    assert Chem.FindMolChiralCenters(mol) == [(1, "R")]


def test_an_impossible_molecule_has_no_start():
    bridged = ["[C@H]12CC[C@H](C1)O2", "[C@H]12CC[C@@H](C1)O2"]  # one has a bridgehead inside out
    assert sorted(len(embed_starts(smiles, 1, 0)) for smiles in bridged) == [0, 1]
