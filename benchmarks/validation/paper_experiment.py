"""The ∇²DFT paper's experiment, on 50 of its own starts and with its own optimizer.

    python -m benchmarks.validation.paper_experiment FOLDER [--only NAME ...] [--workers N]

It builds references for the rows of conformers-50.db, relaxes them with each calculator under
`--optimizer TorchLBFGS`, and prints each row beside the published one. It resumes.
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import optbench
from optbench.report.published import label_of, published_rows
from tests.reference import DATA

# Each calculator's name, or its folder among GOLF's checkpoints, and its row in the ∇²DFT paper.
IN_NABLA2DFT = {
    "mmff": "MMFF",
    "xtb": "xTB",
    "schnet-2k": "SchNet tiny",
    "schnet-5k": "SchNet small",
    "schnet-10k": "SchNet medium",
    "schnet-100k": "SchNet large",
}
# The figures of `SHOWN` in Table 4 of GOLF's paper (arXiv:2311.06295), which is for molecules of
# the size of ours and lacks two of the networks. The table in GOLF's README is for smaller ones.
IN_GOLF = {
    "baseline-NNP": (77.7, 4.8, 9.6, 5.1),
    "traj-10k": (None,) * 4,
    "traj-500k": (97.4, 58.2, 1.1, 1.9),
    "GOLF-1k": (None,) * 4,
    "GOLF-10k": (97.7, 61.4, 1.0, 2.7),
}
SHOWN = ("pct_T", "pct_success_nondiv", "residual_kcal", "pct_div")


def published(name: str) -> dict[str, Any]:
    if name in IN_GOLF:
        return dict(zip(SHOWN, IN_GOLF[name], strict=True))
    return next(row for row in published_rows() if label_of(row) == IN_NABLA2DFT[name])


def cells(run: dict[str, Any], theirs: dict[str, Any], metric: str) -> str:
    value, ends, quoted = run[metric], run["intervals"][metric], theirs.get(metric)
    ours = "–" if value is None else f"{value:.1f}"
    ours += " [{:.1f}, {:.1f}]".format(*ends) if ends else ""
    return f"{ours} | {'–' if quoted is None else f'{quoted:.1f}'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--data", type=Path, default=DATA, help="the reference data's folder")
    parser.add_argument("--only", nargs="*", choices=[*IN_NABLA2DFT, *IN_GOLF])
    parser.add_argument("--workers", type=int)
    options = parser.parse_args()
    built, out = options.folder / "real.db", options.folder / "runs"
    starts = options.data / "nabla2dft" / "conformers-50.db"
    optbench.dataset_build(starts, built, workers=options.workers)
    print("| calculator |", " | published | ".join(SHOWN), "| published |")
    for name in [*IN_NABLA2DFT, *IN_GOLF] if options.only is None else options.only:
        file = options.data / "checkpoints" / "golf" / name / "NNP_checkpoint_actor"
        calculator = name if name in ("mmff", "xtb") else file
        (run,) = optbench.run(
            calculator, built, out=out, optimizer="TorchLBFGS", workers=options.workers
        )
        runs = json.loads(optbench.report(out, format="json"))["runs"]
        own = next(each for each in runs if each["id"] == run.id)
        print(f"| {name} |", " | ".join(cells(own, published(name), m) for m in SHOWN), "|")


if __name__ == "__main__":
    main()
