"""Check that the fast SCF finds the state that stock PySCF finds, or a lower one.

    python -m benchmarks.validation.open_shells MEASUREMENTS.jsonl [--level LEVEL]

The radicals and triplets of molecules/radicals.smi are relaxed by xTB, which leaves many of them
symmetric, so that their states do not mix. It resumes from the file.
"""

from __future__ import annotations

import argparse
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from rdkit import Chem
from rdkit.Chem.Descriptors import NumRadicalElectrons

from benchmarks.validation.kept import Kept
from optbench.chem.embedding import embed_one
from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Result
from optbench.engines.registry import create
from optbench.geomopt import batch
from optbench.levels import DEFAULT_LEVEL
from optbench.records import Protocol
from optbench.units import KCAL_PER_MOL

MOLECULES = Path(__file__).parent / "molecules"


def relaxed(smiles: str) -> Geometry:
    """Return a molecule with all its radical electrons unpaired, relaxed by xTB."""
    multiplicity = 1 + NumRadicalElectrons(Chem.MolFromSmiles(smiles))
    start = replace(embed_one(smiles, 1), multiplicity=multiplicity)
    engine, protocol = create(EngineSpec("xtb", "xtb")), Protocol(fmax=0.01)
    (done,) = filter(None, batch.relax(engine, [start], protocol))
    return start.moved_to(done.relaxation.positions)


def energy(smiles: str, level: str, fast: bool) -> dict[str, Any]:
    """Return one solver's energy in kcal/mol, its CPU seconds and its notes."""
    geometry = relaxed(smiles)
    engine = create(EngineSpec("pyscf", "pyscf", {"level": level, "tuned": fast}))
    began = time.process_time()
    (found,) = engine.compute([geometry], forces=False)
    if not isinstance(found, Result):
        raise SystemExit(f"{smiles}: {found.reason}")
    seconds = time.process_time() - began
    return {"energy": found.energy / KCAL_PER_MOL, "seconds": seconds, "notes": found.notes}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("measurements", type=Path)
    parser.add_argument("--level", default=DEFAULT_LEVEL)
    options = parser.parse_args()
    kept = Kept(options.measurements)
    print("| molecule | fast minus stock, kcal/mol | CPU s: stock | fast | notes |")
    print("|---|--:|--:|--:|---|")
    for line in (MOLECULES / "radicals.smi").read_text().splitlines():
        smiles, name = line.split()
        stock, fast = (
            kept.get(f"{solver} {options.level} {name}", energy, smiles, options.level, is_fast)
            for solver, is_fast in (("stock", False), ("fast", True))
        )
        print(
            f"| {name} | {fast['energy'] - stock['energy']:+.3f} | {stock['seconds']:.1f} "
            f"| {fast['seconds']:.1f} | {'; '.join(fast['notes'])} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
