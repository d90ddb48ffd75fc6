"""How the step of the central differences affects frequencies and asymmetry.

    python -m benchmarks.validation.frequency_step FOLDER --calc NAME [--limit 10]

FOLDER holds a run of that network. At its terminal geometries, each step in float32 is compared
with a far smaller one in float64, so the table shows what rounding and the step do together.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import numpy as np
import torch

import optbench
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.engines.base import Engine, Hardware
from optbench.engines.neural.engine import NeuralEngine
from optbench.tasks.frequencies.measure import measure
from optbench.tasks.frequencies.results import Frequencies

POWERS = (-14, -12, -9)  # of two, in Å
REFERENCE_STEP = 2.0**-16


def frequencies(engine: Engine, ends: list[Geometry], step: float) -> list[Frequencies]:
    return [list(measure(engine, end, [step], engine.batch_atoms))[-1] for end in ends]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--calc", required=True, help="the calculator's name in the report")
    parser.add_argument("--limit", type=int, default=10)
    given = parser.parse_args()
    run = next(r for r in optbench.load_runs(given.folder) if r.calculator.name == given.calc)
    outcomes = run.outcomes[: given.limit]
    ends = [each.conformer.start.moved_to(each.relaxation.positions) for each in outcomes]
    spec = registry.resolve(run.calculator.spec)
    engine, exact = registry.create(spec), NeuralEngine(spec, Hardware(), torch.float64)
    reference = frequencies(exact, ends, REFERENCE_STEP)
    print(f"reference: largest asymmetry {max(each.asymmetry for each in reference):.1e}")
    print("step (Å), mean and largest asymmetry, largest error of the lowest mode, counts changed")
    for power in POWERS:
        found = frequencies(engine, ends, 2.0**power)
        pairs = list(zip(found, reference, strict=True))
        error = max(abs(one.wavenumbers[0] - other.wavenumbers[0]) for one, other in pairs)
        changed = sum(len(one.imaginary_modes) != len(two.imaginary_modes) for one, two in pairs)
        values = [each.asymmetry for each in found]
        print(f"{2.0**power:.5f}, {np.mean(values):.1e}, {max(values):.1e}, {error:.2f}, {changed}")


if __name__ == "__main__":
    main()
