"""Time energies and gradients of ∇²DFT rows of 30 to 50 atoms: this checkout, another, and peers.

    python benchmarks/oracle_speed.py [--against CHECKOUT_OR_REVISION] [--rows N ...]
                                      [--peer-rows [N ...]] [--tasks TASK ...] [--data DIR]

Each job is a new process with one core to itself, and two run at a time if there are two cores.
Times from nothing include loading the libraries, but not compiling the kernels. The peers are stock
PySCF and Psi4, which takes 7 to 20 minutes for a row.
"""

from __future__ import annotations

import argparse
import json
import queue
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from checkouts import HERE, checkout, cores, python
from oracle_job import WATER
from oracle_rows import DATA, published

from optbench.conformer import Geometry
from optbench.engines.base import GIB
from optbench.engines.registry import create, oracle_spec
from optbench.levels import DEFAULT_LEVEL
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL

ROWS = (4, 12, 11, 34)
TASKS = ("path", "energy")  # a path is a gradient, one after a short step, and a rough one
THIS, PSI4, STOCK = "this", "Psi4", "stock PySCF"
PEERS = (PSI4, STOCK)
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
        self,
        folder: Path,
        engine: str,
        task: str,
        geometry: Geometry,
        level: str = DEFAULT_LEVEL,
        timeout: float | None = None,
    ) -> dict[str, Any]:
        """Return what one job found."""
        job = {"engine": engine, "task": task, "memory": self.memory, "level": level}
        job |= {"numbers": geometry.numbers.tolist(), "positions": geometry.positions.tolist()}
        job |= {"charge": geometry.charge, "multiplicity": geometry.multiplicity}
        core = self._free.get()
        try:
            script = HERE / "benchmarks" / "oracle_job.py"
            printed = python(folder, core, script, json.dumps(job), timeout=timeout)
        finally:
            self._free.put(core)
        return json.loads(printed.splitlines()[-1])


def compare(jobs: Jobs, other: Path, options: argparse.Namespace) -> Found:
    """Run every job. The two checkouts take each row at the same time."""
    programs = {options.against: (other, "pyscf"), THIS: (HERE, "pyscf"), PSI4: (HERE, "psi4")}
    programs[STOCK] = (HERE, "stock")
    jobs.run(other, "pyscf", "path", WATER)
    wanted = [
        (program, row, task)
        for row in options.rows
        for task in options.tasks
        for program in (options.against, THIS)
    ]
    wanted += [
        (peer, row, "energy" if task == "energy" else "gradient")
        for peer in PEERS
        for row in options.peer_rows
        for task in options.tasks
    ]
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
    others = [
        p for p in (*PEERS, options.against) if any(task in found[k] for k in found if p in k)
    ]
    cold = task in ("energy", "gradient")
    heads = [f"{program}, s" for program in (*others, THIS)] + [f"{p} / this" for p in others]
    heads += [f"{program} minus published, kcal/mol" for program in (*others, THIS) if cold]
    if task != "energy":
        heads += [f"forces against {p}, Hartree/Bohr" for p in others]
    heads += [f"peak, GiB: {program}" for program in (*others, THIS) if program not in PEERS]
    print(f"\n| {task} | atoms |", " | ".join(heads), "|\n|---|" + "--:|" * (len(heads) + 1))
    for row in options.rows:
        geometry, formula, reference = published(options.data, row)
        ours, theirs = found[THIS, row][task], [found.get((p, row), {}).get(task) for p in others]
        cells = [t and f"{t['seconds']:.1f}" for t in (*theirs, ours)]
        cells += [t and f"{t['seconds'] / ours['seconds']:.2f}" for t in theirs]
        for each in (*theirs, ours) if cold else ():
            cells.append(each and f"{(each['energy'] - reference) / KCAL_PER_MOL:+.3f}")
        if task != "energy":
            cells += [t and f"{largest_difference(t, ours):.0e}" for t in theirs]
        cells += [f"{t['peak'] / GIB:.2f}" for t in (theirs[-1], ours)]
        print(f"| {formula} | {len(geometry)} |", " | ".join(cell or "" for cell in cells), "|")


def largest_difference(first: dict[str, Any], second: dict[str, Any]) -> float:
    """Return by how much two jobs' forces differ, in Hartree/Bohr."""
    return abs(np.subtract(first["forces"], second["forces"])).max() * BOHR / HARTREE


def main() -> None:
    """Run every job, and print the tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, default=DATA, help="the reference data's folder")
    parser.add_argument("--against", default="6673b3f", help="a checkout, or a git revision")
    parser.add_argument("--rows", type=int, nargs="+", default=list(ROWS))
    parser.add_argument("--peer-rows", type=int, nargs="*", help="default: all of the rows")
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=TASKS)
    options = parser.parse_args()
    if options.peer_rows is None:
        options.peer_rows = options.rows
    if not set(options.peer_rows) <= set(options.rows):
        parser.error("each of --peer-rows must be among --rows")
    jobs = Jobs()
    jobs.run(HERE, "pyscf", "path", WATER)  # compiles the kernels
    engines = ["psi4", "pyscf"] if options.peer_rows else ["pyscf"]
    versions = [create(oracle_spec(engine, DEFAULT_LEVEL)).versions() for engine in engines]
    print(", ".join(f"{k} {v}" for each in versions for k, v in each.items()), end="; ")
    print(f"{jobs.count} single-threaded jobs at a time, {jobs.memory / GIB:.1f} GiB each")
    with checkout(options.against) as other:
        found = compare(jobs, other, options)
    for task in ("energy", "gradient", "next gradient", "rough gradient"):
        if task in found[THIS, options.rows[0]]:
            report(found, task, options)


if __name__ == "__main__":
    main()
