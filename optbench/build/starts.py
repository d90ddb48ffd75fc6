"""Starting geometries from a SMILES, as ∇²DFT made them: ETKDG, then Butina clustering."""

from __future__ import annotations

from collections.abc import Sequence

from rdkit import Chem
from rdkit.Chem import rdMolAlign
from rdkit.ML.Cluster import Butina

from optbench.chem.bond_orders import from_smiles
from optbench.chem.embedding import embed
from optbench.chem.molecule import placed
from optbench.conformer import Geometry
from optbench.files import digest

SAMPLES = 100
CLUSTER_RMSD = 0.5  # Å, over heavy atoms
COVERAGE = 0.95
_SYMMETRIES = 200  # tried for each pair; stopping early can only split a cluster


def embed_starts(smiles: str, cap: int, seed: int) -> list[Geometry]:
    """Return the centroids of the largest clusters, or nothing if ETKDG finds no geometry."""
    structure = from_smiles(smiles)
    # Hashed, because RDKit gives neighbouring seeds overlapping samples.
    samples = embed(structure, int(digest(seed)[:7], 16), SAMPLES)
    mol = Chem.Mol(structure.mol)
    for sample in samples:
        placed(mol, sample.positions)
    return [samples[index] for index in covering_centroids(_clusters(mol))[:cap]]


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
    if skeleton.GetNumAtoms() < 3 or count < 2:
        return [range(count)]
    distances = rdMolAlign.GetAllConformerBestRMS(skeleton, maxMatches=_SYMMETRIES)
    clusters: Sequence[Sequence[int]] = Butina.ClusterData(
        distances, count, CLUSTER_RMSD, isDistData=True, reordering=True
    )
    return clusters
