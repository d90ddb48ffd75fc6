"""Force calls of `--optimizer Berny` with xTB on Baker's set, beside pyberny's published counts.

    python -m benchmarks.validation.baker FOLDER

The columns separate the three things that could differ: the machine and pyberny's release, the
xTB library, and the rule for stopping.
"""

from __future__ import annotations

import argparse
import json
from importlib import resources
from pathlib import Path

import berny
import numpy as np
from ase.data import chemical_symbols
from berny.solvers import XTBSolver

import optbench
from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.units import BOHR, HARTREE

FMAX = 0.023  # eV/Å; pyberny's limit on the largest gradient, 4.5e-4 Hartree/Bohr


def native(start: Geometry) -> berny.Berny:
    """Return pyberny's optimizer with all its defaults."""
    geometry = berny.Geometry([chemical_symbols[z] for z in start.numbers], start.positions)
    return berny.Berny(geometry, symmetry="nowarn")


def calls_with_own_solver(start: Geometry) -> int:
    """Count pyberny's force calls as its own benchmark does, with tblite."""
    optimizer, solver, calls = native(start), XTBSolver(), 0
    next(solver)
    for geometry in optimizer:
        optimizer.send(solver.send((list(geometry), None)))
        calls += 1
    return calls


def path_with_our_xtb(start: Geometry) -> list[tuple[np.ndarray, float]]:
    """Return each geometry of pyberny's own loop on optbench's xTB, with its energy."""
    optimizer, engine, path = native(start), registry.create(registry.resolve("xtb")), []
    for geometry in optimizer:
        (answer,) = engine.compute([start.moved_to(geometry.coords.copy())])
        optimizer.send((answer.energy / HARTREE, -answer.forces * BOHR / HARTREE))
        path.append((geometry.coords.copy(), answer.energy))
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    out = parser.parse_args().folder
    file = resources.files("berny") / "benchmarks/baker_shajan_2023/reference.json"
    published = json.loads(file.read_text("utf-8"))
    (run,) = optbench.run(
        "xtb", "baker", optimizer="Berny", fmax=FMAX, oracle="none", out=out, workers=1
    )
    print("molecule, published, pyberny here, with our xTB, our Berny, Å off its path, meV above")
    counts = []
    for outcome in run.outcomes:
        name, start, ours = outcome.conformer.id, outcome.conformer.start, outcome.relaxation
        path = path_with_our_xtb(start)
        own = calls_with_own_solver(start)
        counts.append([published[name]["xtb_gfn2_steps"], own, len(path), ours.force_calls])
        on_path = ours.force_calls <= len(path)
        off = f"{abs(path[ours.steps][0] - ours.positions).max():.0e}" if on_path else "-"
        print(name, *counts[-1], off, f"{1000 * (ours.energy - path[-1][1]):.2f}", sep=", ")
    print("all", *np.sum(counts, axis=0), sep=", ")


if __name__ == "__main__":
    main()
