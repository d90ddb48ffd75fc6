"""Time energies and gradients of ∇²DFT rows of 30 to 50 atoms: this checkout, another, and Psi4.

    python benchmarks/oracle_speed.py [--against CHECKOUT_OR_REVISION] [--rows N ...]
                                      [--psi4-rows [N ...]] [--profile] [--data DIR]

Each job is a new process with one core to itself, and two run at a time if there are two cores.
Times from nothing include loading the libraries, but not compiling the kernels. Psi4 takes 7 to 20
minutes for a row. `--profile` shows instead where this checkout's time goes.
"""

from __future__ import annotations

import argparse
import json
import queue
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from checkouts import HERE, checkout, cores, python
from oracle_rows import DATA, published

from optbench.conformer import Geometry
from optbench.engines.base import GIB
from optbench.engines.registry import create, oracle_spec
from optbench.levels import DEFAULT_LEVEL
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

ROWS = (4, 12, 11, 34)
THIS, PSI4 = "this", "Psi4"
WATER = Geometry(np.array([8, 1, 1]), np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]]))
STAGES = {  # by file and function; none contains another
    "three-centre integrals and their metric": ["density_fitting.__init__"],
    "their derivatives": ["exchange.gradient", "density_fitting.gradient"],
    "the model's exchange": ["exchange_matrix.__init__", "exchange_matrix.build"],
    "exact exchange": ["exchange.__init__", "exchange.evaluate"],
    "building the grids": ["xc_quadrature.__init__"],
    "the functional, on both grids": ["xc_quadrature.integrate"],
}
Found = dict[tuple[str, int], dict[str, Any]]  # by program and row


class Jobs:
    """Runs oracle_job.py on whichever core is free."""

    def __init__(self) -> None:
        self._free: queue.Queue[int] = queue.Queue()
        for core in cores()[:2]:
            self._free.put(core)
        self.count = self._free.qsize()
        self.memory = psutil.virtual_memory().available // self.count

    def run(
        self, folder: Path, engine: str, task: str, geometry: Geometry, profile: bool = False
    ) -> dict[str, Any]:
        """Return what one job found."""
        job = {"engine": engine, "task": task, "memory": self.memory, "profile": profile}
        job |= {"numbers": geometry.numbers.tolist(), "positions": geometry.positions.tolist()}
        core = self._free.get()
        try:
            printed = python(folder, core, HERE / "benchmarks" / "oracle_job.py", json.dumps(job))
        finally:
            self._free.put(core)
        return json.loads(printed.splitlines()[-1])


def compare(jobs: Jobs, other: Path, options: argparse.Namespace) -> Found:
    """Run every job. The two checkouts take each row at the same time."""
    programs = {options.against: (other, "pyscf"), THIS: (HERE, "pyscf"), PSI4: (HERE, "psi4")}
    jobs.run(other, "pyscf", "path", WATER)
    wanted = [
        (program, row, task)
        for row in options.rows
        for task in ("path", "energy")
        for program in (options.against, THIS)
    ]
    wanted += [(PSI4, row, task) for row in options.psi4_rows for task in ("gradient", "energy")]
    with ThreadPoolExecutor(jobs.count) as pool:
        futures = [
            pool.submit(jobs.run, *programs[program], task, published(options.data, row)[0])
            for program, row, task in wanted
        ]
    found: Found = {}
    for (program, row, _), future in zip(wanted, futures, strict=True):
        for name, timing in future.result()["timings"].items():
            found.setdefault((program, row), {})[name] = timing | {"peak": future.result()["peak"]}
    return found


def report(found: Found, task: str, options: argparse.Namespace) -> None:
    """Print one task's times side by side, and how far the answers differ."""
    others = [p for p in (PSI4, options.against) if any(task in found[k] for k in found if p in k)]
    heads = [f"{program}, s" for program in (*others, THIS)] + [f"{p} / this" for p in others]
    if task == "energy":
        heads.append("this minus published, kcal/mol")
    else:
        heads += [f"forces against {p}, Hartree/Bohr" for p in others]
    heads += [f"peak, GiB: {program}" for program in (*others, THIS) if program != PSI4]
    print(f"\n| {task} | atoms |", " | ".join(heads), "|\n|---|" + "--:|" * (len(heads) + 1))
    for row in options.rows:
        geometry, formula, reference = published(options.data, row)
        ours, theirs = found[THIS, row][task], [found.get((p, row), {}).get(task) for p in others]
        cells = [t and f"{t['seconds']:.1f}" for t in (*theirs, ours)]
        cells += [t and f"{t['seconds'] / ours['seconds']:.2f}" for t in theirs]
        if task == "energy":
            cells.append(f"{(ours['energy'] - reference) / KCAL_PER_MOL:+.3f}")
        else:
            cells += [t and f"{_largest_difference(t, ours):.0e}" for t in theirs]
        without_psi4 = theirs[1:] if PSI4 in others else theirs
        cells += [f"{t['peak'] / GIB:.2f}" for t in (*without_psi4, ours)]
        print(f"| {formula} | {len(geometry)} |", " | ".join(cell or "" for cell in cells), "|")


def _largest_difference(first: dict[str, Any], second: dict[str, Any]) -> float:
    return abs(np.subtract(first["forces"], second["forces"])).max() * BOHR / HARTREE


def profile(jobs: Jobs, options: argparse.Namespace) -> None:
    """Print each stage's share of an energy and of a gradient, both from nothing."""
    columns = []
    for task in ("energy", "gradient"):
        seconds: Counter[str] = Counter()
        for row in options.rows:
            job = jobs.run(HERE, "pyscf", task, published(options.data, row)[0], profile=True)
            own = {s: sum(job["functions"].get(f, 0) for f in fs) for s, fs in STAGES.items()}
            own["loading and the rest"] = job["timings"][task]["seconds"] - sum(own.values())
            seconds.update(own)
        columns.append({stage: part / seconds.total() for stage, part in seconds.items()})
    print("| stage | of an energy | of a gradient |\n|---|--:|--:|")
    for stage in columns[0]:
        print(f"| {stage} |", " | ".join(f"{100 * c[stage]:.0f} %" for c in columns), "|")


def main() -> None:
    """Run every job, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the reference data's folder")
    parser.add_argument("--against", default="5ecb613", help="a checkout, or a git revision")
    parser.add_argument("--rows", type=int, nargs="+", default=list(ROWS))
    parser.add_argument("--psi4-rows", type=int, nargs="*", help="default: all of the rows")
    parser.add_argument("--profile", action="store_true", help="show where the time goes")
    options = parser.parse_args()
    if options.psi4_rows is None:
        options.psi4_rows = options.rows
    if not set(options.psi4_rows) <= set(options.rows):
        parser.error("each of --psi4-rows must be among --rows")
    jobs = Jobs()
    jobs.run(HERE, "pyscf", "path", WATER)  # compiles the kernels
    if options.profile:
        return profile(jobs, options)
    engines = ["psi4", "pyscf"] if options.psi4_rows else ["pyscf"]
    versions = [create(oracle_spec(engine, DEFAULT_LEVEL)).versions() for engine in engines]
    print(", ".join(f"{k} {v}" for each in versions for k, v in each.items()), end="; ")
    print(f"{jobs.count} single-threaded jobs at a time, {jobs.memory / GIB:.1f} GiB each")
    with checkout(options.against) as other:
        found = compare(jobs, other, options)
    for task in ("energy", "gradient", "next gradient", "rough gradient"):
        report(found, task, options)


if __name__ == "__main__":
    main()
