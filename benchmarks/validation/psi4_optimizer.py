"""Do Psi4's optimizer and `dataset build` reach the same references?

    python -m benchmarks.validation.psi4_optimizer FOLDER [--limit 15]

The ∇²DFT paper's references come from `psi4.optimize`. This runs that, with its defaults, on the
oracle's gradients, from the starts of `paper_experiment.py FOLDER`. It then sets each end beside
the built reference, and scores that folder's runs against both. It resumes. It needs a Psi4 before
1.7, which has the optimizer that the paper's 1.5 had.
"""

from __future__ import annotations

import argparse
import json
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

import optbench
from benchmarks.validation.kept import Kept
from optbench.chem.rmsd import best_rmsd
from optbench.conformer import Conformer, Geometry
from optbench.datasets.load import load_set
from optbench.engines import registry
from optbench.engines.base import Engine
from optbench.engines.psi4.program import find_psi4
from optbench.records import Run
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

INPUT = Path(__file__).resolve().with_name("psi4_optimizer_input.py")


def gradient(oracle: Engine, geometry: Geometry) -> list[object]:
    """Return the energy and gradient in atomic units."""
    (answer,) = oracle.compute([geometry])
    return [answer.energy / HARTREE, (-answer.forces * BOHR / HARTREE).tolist()]


def optimize(conformer: Conformer, oracle: Engine, kept: Kept) -> dict[str, object]:
    """Return where Psi4 stopped, in eV and Å."""
    start, steps, converged = conformer.start, 0, False
    command = [find_psi4(), "--skip-preprocessor", "-i", INPUT, "-o", "output.txt", "-s", "."]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with (
        tempfile.TemporaryDirectory() as folder,
        subprocess.Popen(command, cwd=folder, text=True, **pipes) as psi4,
    ):
        answer = [start.numbers.tolist(), (start.positions / BOHR).tolist()]
        print(json.dumps(answer), file=psi4.stdin, flush=True)
        for line in psi4.stdout:
            word, _, rest = line.strip().partition(" ")
            converged |= word == "converged"
            if word == "positions":
                here, steps = start.moved_to(BOHR * np.array(json.loads(rest))), steps + 1
                answer = kept.get(f"{conformer.id} at {rest}", gradient, oracle, here)
                print(json.dumps(answer), file=psi4.stdin, flush=True)
    if psi4.returncode:
        raise SystemExit(
            f"Psi4 failed on {conformer.id} after {steps} steps. Its last line: {line}"
        )
    end = {"energy": HARTREE * answer[0], "positions": here.positions.tolist()}
    return end | {"steps": steps, "converged": converged}


def against(run: Run, references: dict[str, Conformer]) -> dict[str, float]:
    """Return a run's metrics over some conformers, with their references."""
    outcomes = (o for o in run.outcomes if o.conformer.id in references)
    changed = tuple(replace(o, conformer=references[o.conformer.id]) for o in outcomes)
    return optbench.run_metrics(replace(run, outcomes=changed))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--limit", type=int, default=15)
    options = parser.parse_args()
    data = load_set(str(options.folder / "real.db"), limit=options.limit)
    oracle = registry.create(registry.oracle_spec(data.info.engine, data.info.level))
    kept, theirs, gaps = Kept(options.folder / "psi4_optimizer.jsonl"), {}, []
    print("| start | Psi4's gradients | converged | its end minus ours, kcal/mol | RMSD, Å |")
    for each in data.conformers:
        end = kept.get(each.id, optimize, each, oracle, kept)
        gap = (end["energy"] - each.optimal_energy) / KCAL_PER_MOL
        if end["converged"]:
            theirs[each.id] = replace(each, optimal_energy=end["energy"])
            gaps.append(gap)
        rmsd = best_rmsd(each.start, np.array(end["positions"]), each.optimal_positions)[0]
        print(f"| {each.id} | {end['steps']} | {end['converged']} | {gap:+.2f} | {rmsd:.2f} |")
    print(f"Where it converged: mean {np.mean(gaps):+.2f} kcal/mol, median {np.median(gaps):+.3f}.")
    if (options.folder / "runs").exists():
        print("| calculator | pct_T: ours, Psi4's | success | residual |")
        ours = {each.id: each for each in data.conformers if each.id in theirs}
        for run in optbench.load_runs(options.folder / "runs"):
            both = against(run, ours), against(run, theirs)
            cells = (
                ", ".join(f"{figures[name] or 0:.1f}" for figures in both)
                for name in ("pct_T", "pct_success_nondiv", "residual_kcal")
            )
            print(f"| {run.calculator.name} |", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
