"""A relaxed scan of 2,2'-bipyridine, against geomeTRIC over stock PySCF, on one core.

    python -m benchmarks.speed.scan_speed [--level LEVEL] [--peer-frames N] [--keep FILE.db]

optbench's time is the CPU time of the whole command, with its conformer search and its tests for
saddle points. The peer relaxes N frames one after another, each from the one before, and its mean
is multiplied by 24. That is one sweep, and torsiondrive takes at least two.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

from benchmarks.scan_peer import relax_held
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.frames import load_frames
from optbench.datasets.group_keys import dihedrals_of
from optbench.datasets.options import ReadOptions
from optbench.engines import registry
from optbench.levels import DEFAULT_LEVEL
from optbench.units import KCAL_PER_MOL

BIARYL = "c1ccc(nc1)-c1ccccn1 bipyridine"
FIRST_FRAME = 19  # at 120°, where the rings are neither flat nor perpendicular


def build(output: Path, level: str, molecule: str) -> float:
    """Build the scan, and return the CPU seconds of the command and its worker."""
    source = output.with_suffix(".smi")
    source.write_text(f"{molecule}\n")
    command = ["dataset", "build", source, "--task", "torsions", "--level", level, "--workers", "1"]
    before = os.times()
    subprocess.run([sys.executable, "-m", "optbench", *command, "--output", output], check=True)
    return sum(os.times()[2:4]) - sum(before[2:4])


def main() -> None:
    """Print the time and the gradients of each, and their ratio."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--level", default=DEFAULT_LEVEL)
    parser.add_argument("--molecule", default=BIARYL, help="a SMILES with one rotor, and a name")
    parser.add_argument("--peer-frames", type=int, default=3)
    parser.add_argument("--keep", type=Path, help="write the scan here; if it exists, use it")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        output = given.keep or Path(folder, "scan.db")
        ours = None if output.exists() else build(output, given.level, given.molecule)
        frames = load_frames(str(output), "torsions", None, ReadOptions()).conformers
        gradients = our_metadata(output)["gradients"]
    timed = "not timed" if ours is None else f"{ours:.0f} s"
    print(f"optbench: {len(frames)} frames, {gradients} gradients, {timed}", flush=True)
    if not given.peer_frames:
        return
    spec = registry.oracle_spec("pyscf", given.level)
    stock = registry.create(replace(spec, settings={**spec.settings, "tuned": False}))
    (dihedral,), start = dihedrals_of(frames[0]), frames[FIRST_FRAME].start
    began = time.process_time()
    for step in range(1, given.peer_frames + 1):
        frame = frames[(FIRST_FRAME + step) % len(frames)]
        angle = frame.keys["dihedral_angle"]
        positions, energy, calls = relax_held(stock, start, dihedral, angle)
        start, above = start.moved_to(positions), (energy - frame.energy) / KCAL_PER_MOL
        print(f"peer at {angle:g}°: {calls} gradients, {above:+.3f} kcal/mol", flush=True)
    theirs = (time.process_time() - began) / given.peer_frames * len(frames)
    print(f"peer: {theirs:.0f} s for {len(frames)} frames")
    if ours:
        print(f"optbench is {theirs / ours:.1f} times as fast")


if __name__ == "__main__":
    main()
