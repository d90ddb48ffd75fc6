"""Measure what a second worker on one GPU gains, without a GPU.

    python -m benchmarks.speed.gpu_workers

A batched stand-in engine goes through `optbench.run`, on the tests' stand-in for NVIDIA's driver.
Its forces cost next to nothing, and for each molecule it waits, without using a core, for a "GPU"
that serves one worker at a time. It needs two idle cores.
"""

from __future__ import annotations

import argparse
import fcntl
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

import optbench

ROOT = Path(__file__).resolve().parents[2]
ATOMS = 40
STEPS = 50


class StandIn(optbench.Engine):
    """Draws each atom to the nearest site of a lattice, by springs too uneven to converge soon."""

    batch_atoms = 100 * ATOMS

    def __init__(self, folder: str, gpu_ms: float, device: str) -> None:
        import sitecustomize

        sitecustomize.driver.active = device == "cuda"
        self.folder, self.gpu_seconds = Path(folder), gpu_ms / 1000
        self.springs = np.geomspace(0.01, 30, 3 * ATOMS).reshape(ATOMS, 3)

    def compute(
        self, geometries: Sequence[optbench.Geometry], *, forces: bool = True
    ) -> list[optbench.Result | optbench.Failure]:
        before = time.time()
        with (self.folder / "calls").open("a") as calls:
            fcntl.flock(calls, fcntl.LOCK_EX)
            time.sleep(self.gpu_seconds * len(geometries))
            print(before, time.time(), len(geometries), file=calls)
        offsets = [g.positions - 3 * np.round(g.positions / 3) for g in geometries]
        all_forces = [-self.springs[: len(offset)] * offset for offset in offsets]
        return [
            optbench.Result(-0.5 * float(np.vdot(force, offset)), force)
            for force, offset in zip(all_forces, offsets, strict=True)
        ]


def write_starts(path: Path, count: int) -> None:
    """Write lattices of neon with random displacements."""
    random, sites = np.random.default_rng(0), 3.0 * np.array([*np.ndindex(2, 4, 5)])
    with path.open("w") as file:
        for _ in range(count):
            print(f"{ATOMS}\n", file=file)
            np.savetxt(file, sites + random.uniform(-0.4, 0.4, sites.shape), "Ne %.5f %.5f %.5f")


def measure(starts: Path, workers: int, gpu_ms: float) -> tuple[float, float]:
    """Return the milliseconds a molecule and step while relaxing, and the command's seconds."""
    folder = Path(tempfile.mkdtemp(dir=starts.parent))
    (folder / "card.toml").write_text(
        f"factory = {json.dumps(f'{Path(__file__).resolve()}:StandIn')}\n"
        f"[settings]\nfolder = {json.dumps(str(folder))}\ngpu_ms = {gpu_ms}\n"
    )
    command = [sys.executable, "-m", "optbench", "run", "--calc", "card.toml", "--data", starts]
    command += ["--oracle", "none", "--device", "cuda", "--workers", workers, "--steps", STEPS]
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests/workers/fake_gpus")}
    environment.pop("CUDA_VISIBLE_DEVICES", None)
    before = time.perf_counter()
    done = subprocess.run(
        [*map(str, command)], cwd=folder, env=environment, capture_output=True, text=True
    )
    seconds = time.perf_counter() - before
    if done.returncode:
        raise SystemExit(done.stderr)
    calls = np.loadtxt(folder / "calls")
    calls = calls[np.argmax(calls[:, 2] > 10) :]  # those before are the checks at the start
    return 1000 * (calls[:, 1].max() - calls[:, 0].min()) / calls[:, 2].sum(), seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--conformers", type=int, default=200, help="at least 50")
    parser.add_argument("--gpu-ms", type=float, default=0.2, help="its time for one molecule")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        starts = Path(folder, "starts.xyz")
        write_starts(starts, options.conformers)
        print(f"{options.conformers} starts of {ATOMS} atoms, {STEPS} steps; no GPU was run")
        print("workers  ms a molecule and step  times as fast  whole command, s")
        alone = 0.0
        for workers in (1, 2):
            step, seconds = measure(starts, workers, options.gpu_ms)
            alone = alone or step
            print(f"{workers:7}  {step:22.2f}  {alone / step:13.2f}  {seconds:16.1f}")


if __name__ == "__main__":
    main()
