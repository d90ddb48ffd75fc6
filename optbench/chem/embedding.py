"""Coordinates for a molecule that has none, by RDKit's ETKDG."""

from __future__ import annotations

import contextlib

from rdkit import Chem, rdBase
from rdkit.Chem import rdDistGeom

from optbench.chem.bond_orders import Structure
from optbench.conformer import Geometry

_SECONDS = 60  # for a lone conformer


def embed(structure: Structure, seed: int, count: int = 1) -> list[Geometry]:
    """Return up to `count` conformers, the same every time. Stored runs rely on that."""
    mol = Chem.Mol(structure.mol)
    options = rdDistGeom.ETKDGv3()
    options.randomSeed, options.enableSequentialRandomSeeds = seed, count > 1
    if count == 1:  # it is made while a file is read, where no worker's time-out watches
        options.maxIterations = 50
        if hasattr(options, "timeout"):  # older RDKits have none
            options.timeout = _SECONDS
    for from_random in (False, True):
        options.useRandomCoords = from_random
        with rdBase.BlockLogs(), contextlib.suppress(ValueError, RuntimeError):
            if list(rdDistGeom.EmbedMultipleConfs(mol, 1, options)) == [0]:
                if count > 1:
                    rdDistGeom.EmbedMultipleConfs(mol, count, options)
                state = structure.charge, 1 + structure.unpaired, structure.mapped_smiles
                points = (conformer.GetPositions() for conformer in mol.GetConformers())
                return [Geometry(structure.numbers.copy(), each, *state) for each in points]
    return []
