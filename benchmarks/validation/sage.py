"""Sets Sage's minima beside those of OpenFF and OpenMM alone, found as yammbs finds them.

optbench run --data openff-tiny --calc sage --oracle none --out RUNS
python -m benchmarks.validation.sage RUNS
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
from ase import units

import optbench
from optbench.engines import registry
from optbench.units import KCAL_PER_MOL

SCRIPT = Path(__file__).parents[2] / "tests/engines/openff_alone.py"


def main(runs):
    (run,) = (each for each in optbench.load_runs(runs) if each.calculator.name == "sage")
    spec = registry.resolve("sage")
    starts = [outcome.conformer.start for outcome in run.outcomes]
    asked = json.dumps([(start.mapped_smiles, start.positions.tolist()) for start in starts])
    command = [spec.python or sys.executable, SCRIPT, "minimize"]
    theirs = json.loads(subprocess.check_output(command, input=asked, text=True))
    engine, rows = registry.create(spec), []
    for outcome, start, (energy, positions) in zip(run.outcomes, starts, theirs, strict=True):
        ends = [start.moved_to(each) for each in (positions, outcome.relaxation.positions)]
        rows.append([each.energy - energy * units.kJ / units.mol for each in engine.compute(ends)])
    same_point, own_minimum = np.abs(rows).T / KCAL_PER_MOL
    print(f"At OpenMM's {len(rows)} minima, energies differ by {same_point.max():.1e} kcal/mol.")
    for limit in (0.001, 0.01, 0.1):
        print(f"{(own_minimum < limit).sum()} of our minima are within {limit} kcal/mol of those.")
    for place in np.flatnonzero(own_minimum >= 0.1):
        outcome, gap = run.outcomes[place], rows[place][1] / KCAL_PER_MOL
        print(
            f"{gap:+7.2f} kcal/mol above theirs: {outcome.conformer.id} {outcome.conformer.smiles}"
        )


if __name__ == "__main__":
    main(sys.argv[1])
