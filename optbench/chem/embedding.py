"""3D coordinates for a molecule that has none, by RDKit's ETKDG (Riniker and Landrum 2015)."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import time

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdDistGeom

from optbench.chem.bond_orders import LewisStructure, from_smiles
from optbench.conformer import Floats, Geometry
from optbench.errors import MachineError, RecordError, shown

MAX_EMBEDDED_ATOMS = 500
_SECONDS = 60  # for each of the two tries at a lone conformer
_QUICK_ATOMS = 80  # up to here ETKDG is over sooner than a process starts
_CHILD = "from optbench.chem.embedding import _serve; _serve()"


def check_embeddable(structure: LewisStructure) -> None:
    """Refuse a molecule that ETKDG cannot give sound coordinates in reasonable time."""
    if (atoms := len(structure.numbers)) > MAX_EMBEDDED_ATOMS:
        raise RecordError(
            f"its SMILES has {atoms} atoms with its hydrogens, and the limit for embedding is "
            f"{MAX_EMBEDDED_ATOMS}; give 3D coordinates"
        )
    if len(Chem.GetMolFrags(structure.mol)) > 1:
        raise RecordError(
            "its SMILES has several fragments, which ETKDG would put on top of each other; remove "
            "the counter-ion or solvent, or give 3D coordinates"
        )


def embed(structure: LewisStructure, seed: int, count: int = 1) -> list[Geometry]:
    """Return up to `count` conformers. Stored runs rely on a seed always giving the same ones."""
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
                return [_at(structure, each.GetPositions()) for each in mol.GetConformers()]
    return []


def embed_one(smiles: str, seed: int) -> Geometry:
    """Return one conformer. Large molecules get a child process, as ETKDG ignores SIGTERM."""
    structure, began = from_smiles(smiles), time.monotonic()
    if len(structure.numbers) <= _QUICK_ATOMS:
        found = embed(structure, seed)
    else:
        found = [_at(structure, np.array(each)) for each in _ask_child(smiles, seed)]
    if found:
        return found[0]
    if time.monotonic() - began > _SECONDS:
        raise RecordError(f"ETKDG found no geometry in two tries of {_SECONDS} s; give 3D input")
    raise RecordError("ETKDG found no geometry; check its stereochemistry, or give 3D coordinates")


def _at(structure: LewisStructure, positions: Floats) -> Geometry:
    state = structure.charge, 1 + structure.unpaired, structure.mapped_smiles
    return Geometry(structure.numbers.copy(), positions, *state)


def _ask_child(smiles: str, seed: int) -> list[list[list[float]]]:
    try:
        done = subprocess.run(
            [sys.executable, "-P", "-c", _CHILD],
            input=json.dumps([smiles, seed]).encode(),
            capture_output=True,
            check=False,
            timeout=2.5 * _SECONDS,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        )
    except subprocess.TimeoutExpired:
        return []
    except OSError as error:
        raise MachineError(f"Cannot start a process to embed a SMILES: {error}.") from error
    if done.returncode:
        cause = " ".join(done.stderr.decode(errors="replace").splitlines()[-1:]) or "out of memory?"
        raise MachineError(
            f"Embedding {shown(smiles)} ended with status {done.returncode}: {cause}"
        )
    return list(json.loads(done.stdout.splitlines()[-1]))


def _serve() -> None:
    """Embed the SMILES on standard input. This is what the child process runs."""
    smiles, seed = json.load(sys.stdin)
    print(json.dumps([each.positions.tolist() for each in embed(from_smiles(smiles), seed)]))
