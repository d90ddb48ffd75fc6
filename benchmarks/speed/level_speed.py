"""Time gradients with large bases, diffuse functions, an open shell and a core potential.

    python -m benchmarks.speed.level_speed [--against CHECKOUT_OR_REVISION] [--limit SECONDS]
    python -m benchmarks.speed.level_speed --memory [--data DIR]

Each job is a new process with one core to itself, timed once it has loaded the libraries. The other
version is stopped at the limit. `--memory` gives instead this checkout's peak at 44 atoms.
"""

from __future__ import annotations

import argparse
import subprocess
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from benchmarks.oracle_rows import published
from benchmarks.speed.checkouts import HERE, checkout
from benchmarks.speed.oracle_speed import Jobs, largest_difference
from optbench.chem.embedding import embed_one
from optbench.conformer import Geometry
from optbench.engines.base import GIB
from optbench.engines.registry import create, oracle_spec
from optbench.levels import DEFAULT_LEVEL
from optbench.units import KCAL_PER_MOL
from tests.reference import DATA

SPICE, OMOL25 = "wb97m-d3bj/def2-tzvppd", "wb97m-v/def2-tzvpd"
CASES = (  # name, SMILES, multiplicity, level
    ("4-fluoroacetanilide", "CC(=O)Nc1ccc(F)cc1", 1, OMOL25),
    ("indole", "c1ccc2[nH]ccc2c1", 1, "wb97x-d/aug-cc-pvdz"),
    ("indole", "c1ccc2[nH]ccc2c1", 1, "b3lyp-d3bj/6-311+g**"),
    ("4-methylphenoxyl", "Cc1ccc([O])cc1", 2, DEFAULT_LEVEL),
    ("4-iodoaniline", "Nc1ccc(I)cc1", 1, DEFAULT_LEVEL),
    ("4-fluoroacetanilide", "CC(=O)Nc1ccc(F)cc1", 1, SPICE),
    ("tiopronin", "CC(S)C(=O)NCC(=O)O", 1, SPICE),
    ("tiopronin", "CC(S)C(=O)NCC(=O)O", 1, OMOL25),
)
ROW_OF_44_ATOMS = 11
LOADING = 10  # seconds that a job gets beyond the limit, for the libraries


def gradient(
    jobs: Jobs, folder: Path, geometry: Geometry, level: str, limit: float | None
) -> dict[str, Any] | None:
    """Return a job's timing, or None if it was stopped."""
    timeout = limit and limit + LOADING
    try:
        job = jobs.run(folder, "pyscf", "loaded gradient", geometry, level, timeout)
    except subprocess.TimeoutExpired:
        return None
    return job["timings"]["gradient"]


def compare(jobs: Jobs, other: Path, options: argparse.Namespace) -> None:
    """Print a row for each case."""
    for folder in (other, HERE):  # compiles the kernels
        for level in (DEFAULT_LEVEL, "wb97m-v/def2-svp"):
            gradient(jobs, folder, embed_one("O", 1), level, None)
    with ThreadPoolExecutor(jobs.count) as pool:
        futures = [
            [
                pool.submit(
                    gradient, jobs, folder, replace(embed_one(s, 1), multiplicity=m), level, limit
                )
                for folder, limit in ((other, options.limit), (HERE, None))
            ]
            for _, s, m, level in CASES
        ]
        print(f"| molecule | level | {options.against}, s | this, s | ratio ", end="")
        print("| energy, this minus that, kcal/mol | forces within, Hartree/Bohr |")
        print("|---|---|" + "--:|" * 5)
        for (name, _, _, level), pair in zip(CASES, futures, strict=True):
            old, new = (future.result() for future in pair)
            seconds, bound = (old["seconds"], "") if old else (options.limit, "over ")
            cells = [f"{bound}{seconds:.0f}", f"{new['seconds']:.1f}"]
            cells.append(f"{bound}{seconds / new['seconds']:.1f}")
            cells.append(f"{(new['energy'] - old['energy']) / KCAL_PER_MOL:+.3f}" if old else "")
            cells.append(f"{largest_difference(old, new):.0e}" if old else "")
            print(f"| {name} | `{level}` |", " | ".join(cells), "|", flush=True)


def memory(jobs: Jobs, data: Path) -> None:
    """Print the time and memory of a gradient at the two largest levels."""
    geometry, formula, _ = published(data, ROW_OF_44_ATOMS)
    print(f"| {formula} | seconds | peak, GiB | a worker asks for, GiB |\n|---|--:|--:|--:|")
    for level in (SPICE, OMOL25):
        job = jobs.run(HERE, "pyscf", "gradient", geometry, level)
        seconds, peak = job["timings"]["gradient"]["seconds"], job["peak"] / GIB
        asked = create(oracle_spec("pyscf", level)).memory_bytes(geometry) / GIB
        print(f"| `{level}` | {seconds:.0f} | {peak:.1f} | {asked:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--against", default="6673b3f", help="a checkout, or a git revision")
    parser.add_argument("--limit", type=float, default=150.0, help="seconds for the other version")
    parser.add_argument("--memory", action="store_true")
    parser.add_argument("--data", type=Path, default=DATA, help="the reference data's folder")
    options = parser.parse_args()
    if options.memory:
        return memory(Jobs(), options.data)
    with checkout(options.against) as other:
        compare(Jobs(), other, options)


if __name__ == "__main__":
    main()
