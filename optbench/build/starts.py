"""Starting geometries from a SMILES, as ∇²DFT made them: ETKDG, then Butina clustering."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from rdkit import Chem
from rdkit.Chem import rdDistGeom, rdMolAlign
from rdkit.ML.Cluster import Butina

from optbench.chem.molecule import mapped_smiles
from optbench.conformer import Geometry
from optbench.files import digest

SAMPLES = 100
CLUSTER_RMSD = 0.5  # Å, over heavy atoms
COVERAGE = 0.95
_SYMMETRIES = 200  # tried for each pair; stopping early can only split a cluster


def embed_starts(smiles: str, cap: int, seed: int) -> list[Geometry]:
    """Return the centroids of the largest clusters, or nothing if ETKDG finds no geometry."""
    mol = Chem.AddHs(Chem.MolFromSmiles(smiles))
    options = rdDistGeom.ETKDGv3()
    # Hashed, because RDKit gives neighbouring seeds overlapping samples.
    options.randomSeed = int(digest(seed)[:7], 16)
    options.enableSequentialRandomSeeds = True
    if not rdDistGeom.EmbedMultipleConfs(mol, 1, options):
        options.useRandomCoords = True
        if not rdDistGeom.EmbedMultipleConfs(mol, 1, options):
            return []
    rdDistGeom.EmbedMultipleConfs(mol, SAMPLES, options)
    samples = list(mol.GetConformers())
    molecule = Geometry(
        np.array([atom.GetAtomicNum() for atom in mol.GetAtoms()]),
        samples[0].GetPositions(),
        charge=Chem.GetFormalCharge(mol),
        multiplicity=1 + sum(atom.GetNumRadicalElectrons() for atom in mol.GetAtoms()),
        mapped_smiles=mapped_smiles(mol),
    )
    centroids = covering_centroids(_clusters(mol))[:cap]
    return [molecule.moved_to(samples[index].GetPositions()) for index in centroids]


def covering_centroids(clusters: Sequence[Sequence[int]]) -> list[int]:
    """Return the first members of the fewest clusters that hold `COVERAGE` of all members."""
    wanted = COVERAGE * sum(map(len, clusters))
    centroids, covered = [], 0
    for cluster in sorted(clusters, key=len, reverse=True):
        if covered >= wanted:
            break
        centroids.append(cluster[0])
        covered += len(cluster)
    return centroids


def _clusters(mol: Chem.Mol) -> Sequence[Sequence[int]]:
    skeleton = Chem.RemoveAllHs(mol, sanitize=False)
    count = mol.GetNumConformers()
    if skeleton.GetNumAtoms() < 3 or count == 1:
        return [range(count)]
    distances = rdMolAlign.GetAllConformerBestRMS(skeleton, maxMatches=_SYMMETRIES)
    clusters: Sequence[Sequence[int]] = Butina.ClusterData(
        distances, count, CLUSTER_RMSD, isDistData=True, reordering=True
    )
    return clusters
