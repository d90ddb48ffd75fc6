"""How often `dataset build --task minima` finds the lowest conformer that CREST finds.

    python benchmarks/validation/conformer_search.py FOLDER --crest PATH

CREST samples with GFN-FF (`--quick`), and relaxes its lowest conformers with GFN2-xTB. It is on
conda-forge. optbench's xTB gives both sides their energies. The same command resumes.
"""

from __future__ import annotations

import argparse
import os
import resource
import subprocess
import time
from pathlib import Path

import ase.io
import numpy as np
from kept import Kept

from optbench.build.conformer_search import search
from optbench.build.distinct import DistinctMinima
from optbench.chem.connectivity import bonds_changed
from optbench.chem.embedding import embed_one
from optbench.chem.molecule import to_atoms
from optbench.chem.stereo import stereo_changed
from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.geomopt.evaluations import Recipe
from optbench.units import KCAL_PER_MOL

MOLECULES = Path(__file__).parent / "molecules" / "flexible.smi"
RELAXED = 30  # of CREST's GFN-FF conformers


def child_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def crest(program: str, smiles: str, folder: Path) -> dict:
    """Return the positions of CREST's conformers at GFN2-xTB, and its CPU seconds."""
    folder.mkdir(parents=True, exist_ok=True)
    start, began = embed_one(smiles, 1), child_seconds()

    def call(*arguments: str) -> None:
        with (folder / "crest.log").open("a") as log:
            subprocess.run(
                [program, *arguments, "--chrg", str(start.charge), "-T", "1"],
                cwd=folder,
                stdout=log,
                stderr=log,
                check=True,
                env=os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"},
            )

    ase.io.write(folder / "start.xyz", to_atoms(start), format="xyz")
    call("start.xyz", "--gfnff", "--quick", "--ewin", "6")
    sampled = ase.io.read(folder / "crest_conformers.xyz", f":{RELAXED}", format="xyz")
    ase.io.write(folder / "sampled.xyz", sampled, format="xyz")
    call("start.xyz", "--mdopt", "sampled.xyz", "--gfn2", "--optlev", "tight")
    relaxed = ase.io.read(folder / "crest_ensemble.xyz", ":", format="xyz")
    positions = [atoms.positions.tolist() for atoms in relaxed]
    return {"positions": positions, "seconds": child_seconds() - began}


def searched(smiles: str) -> dict:
    """Return the positions of optbench's conformers, and its CPU seconds."""
    began = time.process_time()
    *_, found = search(embed_one(smiles, 1), Recipe.conformers, Recipe.seed)
    positions = [each.positions.tolist() for each in found]
    return {"positions": positions, "seconds": time.process_time() - began}


def compare(smiles: str, ours: dict, theirs: dict) -> tuple[float, int | None]:
    """Return our lowest energy less CREST's in kcal/mol, and the rank of its lowest among ours."""
    start, engine = embed_one(smiles, 1), registry.create(EngineSpec("xtb", "xtb", {}))

    def ranked(found: dict) -> list:
        geometries = [
            start.moved_to(positions)
            for positions in map(np.array, found["positions"])
            if not (bonds_changed(start, positions) or stereo_changed(start, positions))
        ]
        pairs = zip(engine.compute(geometries), geometries, strict=True)
        return sorted(((r.energy, g.positions) for r, g in pairs), key=lambda pair: pair[0])

    minima, lowest, distinct = ranked(ours), ranked(theirs)[0], DistinctMinima(start)
    count = 1 + max(distinct.add(*each) for each in minima)
    place = distinct.add(*lowest)
    return (minima[0][0] - lowest[0]) / KCAL_PER_MOL, place + 1 if place < count else None


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--crest", default="crest")
    given = parser.parse_args()
    given.folder.mkdir(parents=True, exist_ok=True)
    kept = Kept(given.folder / "crest.jsonl")
    own = Kept(given.folder / "optbench.jsonl")
    print("molecule, atoms, our lowest less CREST's, its rank among ours, seconds: ours, CREST's")
    for smiles, name in map(str.split, MOLECULES.read_text().splitlines()):
        theirs = kept.get(name, crest, given.crest, smiles, given.folder / name)
        ours = own.get(name, searched, smiles)
        gap, rank = compare(smiles, ours, theirs)
        times = f"{ours['seconds']:.0f} {theirs['seconds']:.0f}"
        print(f"{name:20} {len(ours['positions'][0])} {gap:+6.2f} {rank} {times}", flush=True)


if __name__ == "__main__":
    main()
