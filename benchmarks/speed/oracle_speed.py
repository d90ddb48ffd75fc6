"""Time energies and gradients of ∇²DFT rows of 30 to 50 atoms: this checkout, another, and peers.

    python -m benchmarks.speed.oracle_speed [--against CHECKOUT_OR_REVISION] [--rows N ...]
                                      [--peer-rows [N ...]] [--tasks TASK ...] [--data DIR]
                                      [--repeats N] [--psi4 PROGRAM ...]

Each job is a new process with one core to itself, and two run at a time if there are two cores.
Times from nothing include loading the libraries, but not compiling the kernels. A checkout's time
is the median of its repeats. The peers run once: stock PySCF and each Psi4, which takes 3 to 20
minutes for a row.
"""

from __future__ import annotations

import argparse
import json
import queue
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.oracle_rows import published
from benchmarks.speed.checkouts import HERE, checkout, cores, python
from benchmarks.speed.oracle_job import WATER
from optbench.conformer import Geometry
from optbench.engines.base import GIB, EngineSpec
from optbench.engines.registry import create, oracle_spec
from optbench.levels import DEFAULT_LEVEL
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL
from tests.reference import DATA

ROWS = (4, 12, 11, 34)
TASKS = ("path", "energy")  # a path is a gradient, one after a short step, and a rough one
THIS = "this"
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
        **settings: str,
    ) -> dict[str, Any]:
        """Return what one job found."""
        job = {"engine": engine, "task": task, "memory": self.memory}
        job |= {"settings": {"level": level, **settings}}
        job |= {"numbers": geometry.numbers.tolist(), "positions": geometry.positions.tolist()}
        job |= {"charge": geometry.charge, "multiplicity": geometry.multiplicity}
        core = self._free.get()
        try:
            script = Path(__file__).resolve().with_name("oracle_job.py")
            printed = python(folder, core, script, json.dumps(job), timeout=timeout)
        finally:
            self._free.put(core)
        return json.loads(printed.splitlines()[-1])


def peers(programs: list[str]) -> dict[str, tuple[str, dict[str, str]]]:
    """Return each peer's engine and settings, by its name."""
    found = {}
    for program in programs:
        spec = EngineSpec("psi4", "psi4", {"level": DEFAULT_LEVEL, "program": program})
        found[f"Psi4 {create(spec).versions()['psi4']}"] = ("psi4", {"program": program})
    return found | {"stock PySCF": ("stock", {})}


def compare(jobs: Jobs, other: Path, options: argparse.Namespace) -> Found:
    """Run every job. The two checkouts take each row at the same time."""
    jobs.run(other, "pyscf", "path", WATER)
    wanted = [
        (program, row, task)
        for _ in range(options.repeats)
        for row in options.rows
        for task in options.tasks
        for program in (options.against, THIS)
    ]
    wanted += [
        (peer, row, "energy" if task == "energy" else "gradient")
        for peer in options.peers
        for row in options.peer_rows
        for task in options.tasks
    ]

    def run(program: str, row: int, task: str) -> dict[str, Any]:
        engine, settings = options.peers.get(program, ("pyscf", {}))
        folder = other if program == options.against else HERE
        return jobs.run(folder, engine, task, published(options.data, row)[0], **settings)

    with ThreadPoolExecutor(jobs.count) as pool:
        futures = [pool.submit(run, *job) for job in wanted]
    repeats = defaultdict(list)
    for (program, row, _), future in zip(wanted, futures, strict=True):
        for name, timing in future.result()["timings"].items():
            repeats[program, row, name].append(timing | {"peak": future.result()["peak"]})
    found: Found = {}
    for (program, row, name), timings in repeats.items():
        seconds = float(np.median([timing["seconds"] for timing in timings]))
        found.setdefault((program, row), {})[name] = timings[0] | {"seconds": seconds}
    return found


def report(found: Found, task: str, options: argparse.Namespace) -> None:
    """Print one task's times side by side, and how far the answers differ."""
    programs = (*options.peers, options.against)
    others = [p for p in programs if any(task in found[key] for key in found if p in key)]
    cold = task in ("energy", "gradient")
    heads = [f"{program}, s" for program in (*others, THIS)] + [f"{p} / this" for p in others]
    heads += [f"{program} minus published, kcal/mol" for program in (*others, THIS) if cold]
    if task != "energy":
        heads += [f"forces against {p}, Hartree/Bohr" for p in others]
    heads += [f"peak, GiB: {program}" for program in (others[-1], THIS)]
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
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--psi4", nargs="*", default=["psi4"], metavar="PROGRAM")
    options = parser.parse_args()
    if options.peer_rows is None:
        options.peer_rows = options.rows
    if not set(options.peer_rows) <= set(options.rows):
        parser.error("each of --peer-rows must be among --rows")
    jobs = Jobs()
    jobs.run(HERE, "pyscf", "path", WATER)  # compiles the kernels
    options.peers = peers(options.psi4) if options.peer_rows else {}
    versions = create(oracle_spec("pyscf", DEFAULT_LEVEL)).versions()
    print(", ".join(f"{name} {version}" for name, version in versions.items()), end="; ")
    print(f"{jobs.count} single-threaded jobs at a time, {jobs.memory / GIB:.1f} GiB each")
    with checkout(options.against) as other:
        found = compare(jobs, other, options)
    for task in ("energy", "gradient", "next gradient", "rough gradient"):
        if task in found[THIS, options.rows[0]]:
            report(found, task, options)


if __name__ == "__main__":
    main()
