"""Measure what scheduling and storing cost, and how DFT scales with workers.

    python -m benchmarks.speed.scale

The overhead is measured with the cheapest work there is: one MMFF step on water, scored by xTB.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

OPTBENCH = [sys.executable, "-m", "optbench"]
WATER = np.array([[0.0, 0.0, 0.0], [0.96, 0.0, 0.0], [-0.24, 0.93, 0.0]])


def timed(*arguments: object) -> tuple[float, float]:
    """Run optbench; return the seconds and the main process's peak memory in MB."""
    with tempfile.TemporaryFile() as output:
        before = time.perf_counter()
        process = psutil.Popen([*OPTBENCH, *map(str, arguments)], stdout=output, stderr=output)
        peak = 0
        while process.poll() is None:
            peak = max(peak, process.memory_info().rss)
            time.sleep(0.05)
        if process.returncode:
            output.seek(0)
            raise subprocess.CalledProcessError(process.returncode, output.read().decode())
    return time.perf_counter() - before, peak / 1e6


def write_waters(path: Path, count: int) -> None:
    """Write distorted waters, with no energies: the oracle then scores the starts as well."""
    shapes = WATER + np.random.default_rng(0).normal(0, 0.02, (count, 3, 3))
    with path.open("w") as file:
        for shape in shapes:
            atoms = (
                f"{s} {x:.6f} {y:.6f} {z:.6f}" for s, (x, y, z) in zip("OHH", shape, strict=True)
            )
            print(3, "smiles=O", *atoms, sep="\n", file=file)


def overhead(folder: Path, sizes: list[int]) -> None:
    """Print the whole cost of a conformer, engines included: an upper bound on our own."""
    print("| conformers | seconds | ms a conformer | main process, MB | resuming, s |")
    print("|---|---|---|---|---|")
    for size in sizes:
        write_waters(data := folder / f"{size}.xyz", size)
        command = ["run", "--calc", "mmff", "--steps", 1, "--data", data, "--level", "gfn2-xtb"]
        seconds, peak = timed(*command, "--out", folder / str(size))
        again, _ = timed(*command, "--out", folder / str(size))
        each = 1000 * seconds / size
        print(f"| {size:,} | {seconds:.1f} | {each:.1f} | {peak:.0f} | {again:.1f} |", flush=True)


def workers(folder: Path, limit: int) -> None:
    """Print the time to score the same geometries, three a conformer, with one worker and two."""
    print("\n| workers | seconds | speed-up |\n|---|---|---|")
    times = []
    for count in (1, 2):
        command = ["run", "--calc", "mmff", "--data", "drugs", "--no-cache", "--workers", count]
        command += ["--score-at", "10,30", "--out", folder / f"workers-{count}"]
        timed(*command, "--limit", 1)  # so that the check of the start is not timed
        timed(*command, "--limit", limit + 1, "--oracle", "none")
        times.append(timed("score", command[-1], "--no-cache", "--workers", count)[0])
        print(f"| {count} | {times[-1]:.1f} | {times[0] / times[-1]:.2f} |", flush=True)


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[2_000, 20_000])
    parser.add_argument("--dft", type=int, default=19, help="conformers of `drugs`; 0 for none")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        if arguments.sizes:
            overhead(Path(folder), arguments.sizes)
        if arguments.dft:
            workers(Path(folder), arguments.dft)


if __name__ == "__main__":
    main()
