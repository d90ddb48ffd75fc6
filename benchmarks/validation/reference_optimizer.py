"""Whether `dataset build` reaches the minima of `demo` and `drugs`, and in how many gradients.

    python -m benchmarks.validation.reference_optimizer FOLDER [--sets NAME ...] [--workers N]

geomeTRIC built those sets with no guide. Their starts are built again in FOLDER, where a second run
resumes. Wherever the two minima differ, each is compared with the minima that xTB and MMFF reach
from the same start by the benchmark's protocol, and both are computed again on a finer grid.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
from pathlib import Path

import numpy as np

from optbench.chem.rmsd import best_rmsd
from optbench.conformer import Conformer, Floats
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.engines.base import EngineSpec
from optbench.geomopt.batch import relax
from optbench.records import Protocol
from optbench.units import KCAL_PER_MOL

BUNDLED = Path(__file__).resolve().parents[2] / "trajectories"
SAME_KCAL, SAME_RMSD = 0.01, 0.05  # kcal/mol and Å
CALCULATORS = ("xtb", "mmff")


def own_minimum(calculator: str, conformer: Conformer) -> Floats:
    """Return where a calculator takes the start."""
    engine = registry.create(registry.resolve(calculator))
    (done,) = filter(None, relax(engine, [conformer.start], Protocol()))
    return done.relaxation.positions


def compare(old: Conformer, new: Conformer) -> tuple[float, float, str]:
    """Return the rise in E_opt, the RMSD and, if the minima differ, a row of the second table."""
    higher = (new.optimal_energy - old.optimal_energy) / KCAL_PER_MOL
    rmsd, _ = best_rmsd(old.start, new.optimal_positions, old.optimal_positions)
    if abs(higher) < SAME_KCAL and rmsd < SAME_RMSD:
        return higher, rmsd, ""
    fine = registry.create(EngineSpec("pyscf", "pyscf", {"grid": [99, 590]}))
    ends = [old.start.moved_to(each.optimal_positions) for each in (old, new)]
    before, after = (answer.energy for answer in fine.compute(ends, forces=False))
    cells = [old.id, f"{higher:+.3f}", f"{(after - before) / KCAL_PER_MOL:+.3f}", f"{rmsd:.2f}"]
    for calculator in CALCULATORS:
        own = own_minimum(calculator, old)
        deltas = (best_rmsd(old.start, own, each.optimal_positions)[0] for each in (old, new))
        cells.append(", ".join(f"{distance:.2f}" for distance in deltas))
    return higher, rmsd, f"| {' | '.join(cells)} |"


def main() -> None:
    """Build the sets, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", default=["demo", "drugs"])
    parser.add_argument("--workers", default="1")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    print("| set | stored gradients | now, exact + rough | same minimum |", end=" ")
    print("their largest change in E_opt, kcal/mol | and RMSD, Å |\n|---|" + "--:|" * 5)
    differing = []
    for name in options.sets:
        stored, built = BUNDLED / f"{name}.db", options.folder / f"{name}.db"
        command = ["dataset", "build", stored, "--output", built, "--workers", options.workers]
        subprocess.run([sys.executable, "-m", "optbench", *command], check=True, stdout=sys.stderr)
        pairs = zip(load_set(name).conformers, load_set(str(built)).conformers, strict=True)
        found = [compare(old, new) for old, new in pairs]
        differing += [row for *_, row in found if row]
        same = np.abs([sizes for *sizes, row in found if not row])
        before, now = our_metadata(stored), our_metadata(built)
        print(
            f"| `{name}` | {before['gradients']} | {now['gradients']} + {now['rough_gradients']} | "
            f"{len(same)} of {len(found)} | {same[:, 0].max():.4f} | {same[:, 1].max():.3f} |"
        )
    if differing:
        heads = " | ".join(f"RMSD to {each}'s minimum: stored, now" for each in CALCULATORS)
        print(
            f"\n| conformer | E_opt, now less stored, kcal/mol | on 99 x 590 | RMSD, Å | {heads} |"
        )
        print("|---|" + "--:|" * (3 + len(CALCULATORS)), *differing, sep="\n")


if __name__ == "__main__":
    main()
