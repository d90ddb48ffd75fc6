"""Molecule-steps a second on a GPU, and the share of the time that it is busy.

    python -m benchmarks.speed.gpu
    python -m benchmarks.speed.gpu --device cpu --starts 2 --steps 2    # a rehearsal

It runs from the bare source tree. The starts are displaced copies of the 50 ∇²DFT conformers in
the reference data. PaiNN is GOLF-10k, and relaxes them by the default protocol. GemNet-OC has its
published size and synthetic weights, which have no minima, so it takes only a few steps.

The figures cover the stage that relaxes, with the start of its workers. The busy share is the
mean of `nvidia-smi`'s utilization, so nothing else should use the GPU.
"""

from __future__ import annotations

import argparse
import contextlib
import itertools
import os
import statistics
import subprocess
import tempfile
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from unittest import mock

import ase.db
import numpy as np

import optbench
from optbench import machine
from optbench.engines import cuda
from optbench.tasks.relaxation.relaxing import Relaxing
from tests.reference import DATA
from tests.reference.networks.make_checkpoint import write_checkpoint

ROOT = Path(__file__).resolve().parents[2]
GOLF = DATA / "checkpoints/golf/GOLF-10k/NNP_checkpoint_actor"
CONFORMERS = DATA / "nabla2dft/conformers-50.db"
STEPS = {"PaiNN": 500, "GemNet-OC": 10}
TRAJ_TEST_STEPS = 720_000


def write_starts(path: Path, count: int) -> None:
    """Write the conformers over and over, each atom displaced by about 0.01 Å on each axis."""
    random, rows = np.random.default_rng(0), list(ase.db.connect(CONFORMERS).select())
    with ase.db.connect(path) as starts:
        for number, row in zip(range(count), itertools.cycle(rows)):
            atoms = row.toatoms()
            atoms.positions += random.normal(0, 0.01, atoms.positions.shape)
            starts.write(atoms, smiles=row.smiles, moses_id=row.moses_id, conformation_id=number)


def ask_gpu(device: str, field: str) -> str:
    """Return what `nvidia-smi` says of one GPU."""
    gpu = cuda.environment(device)["CUDA_VISIBLE_DEVICES"]
    command = ["nvidia-smi", f"--id={gpu}", f"--query-gpu={field}", "--format=csv,noheader,nounits"]
    return subprocess.check_output(command, text=True).strip()


@contextlib.contextmanager
def utilization(device: str) -> Iterator[list[tuple[float, float]]]:
    """Yield a list that gathers the time and the GPU's busy percentage, four times a second."""
    samples: list[tuple[float, float]] = []
    done = threading.Event()

    def watch() -> None:
        while device.startswith("cuda") and not done.wait(0.25):
            samples.append((time.perf_counter(), float(ask_gpu(device, "utilization.gpu"))))

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield samples
    finally:
        done.set()
        watcher.join()


def measure(name: str, calc: Path, starts: Path, options: argparse.Namespace) -> str:
    """Relax the starts through `optbench.run`, and return the row of the table."""
    moments, sizes = [], []
    prepare, on_finished = Relaxing.prepare, Relaxing.on_finished

    def note_start(stage: Relaxing, *counts: int) -> None:
        moments.append(time.perf_counter())
        prepare(stage, *counts)
        sizes.extend([stage.n_workers, stage.batch_atoms or "one molecule"])

    def note_end(stage: Relaxing, key: str) -> None:
        moments.append(time.perf_counter())
        on_finished(stage, key)

    before = time.perf_counter()
    with (
        mock.patch.multiple(Relaxing, prepare=note_start, on_finished=note_end),
        utilization(options.device) as samples,
    ):
        (run,) = optbench.run(
            str(calc),
            starts,
            out=starts.with_name(name),
            oracle="none",
            steps=options.steps or STEPS[name],
            device=options.device,
            workers=options.workers,
            batch_atoms=options.batch_atoms,
        )
    whole = time.perf_counter() - before
    if not run.complete:
        raise SystemExit(f"The run of {name} is incomplete, so its times mean nothing.")
    calls = sum(outcome.relaxation.force_calls for outcome in run.outcomes)
    failed = sum(bool(outcome.relaxation.failure) for outcome in run.outcomes)
    seconds = moments[-1] - moments[0]
    busy = [percent for moment, percent in samples if moments[0] <= moment <= moments[-1]]
    cells = [name, *sizes, f"{calls:,}", failed, f"{seconds:.1f}", f"{calls / seconds:,.1f}"]
    cells += [f"{statistics.mean(busy):.0f} %" if busy else "–", f"{whole:.1f}"]
    cells += [f"{TRAJ_TEST_STEPS * seconds / calls / 60:,.1f}"]
    return f"| {' | '.join(map(str, cells))} |"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--device", default="cuda", help="cuda, cuda:N, or cpu to rehearse")
    parser.add_argument("--network", choices=STEPS, action="append", help="by default, both")
    parser.add_argument("--starts", type=int, default=2000)
    parser.add_argument("--steps", type=int, help=f"by default, {STEPS}")
    parser.add_argument("--workers", type=int, help="by default, as optbench chooses")
    parser.add_argument("--batch-atoms", type=int, help="by default, as optbench chooses")
    options = parser.parse_args()
    if missing := [path for path in (GOLF, CONFORMERS) if not path.exists()]:
        parser.error(f"{missing[0]} is absent: run `make reference-data` where there is a network")
    on_gpu = options.device.startswith("cuda")
    if on_gpu and not cuda.gpus():
        parser.error("there is no CUDA GPU: rehearse with --device cpu --starts 2 --steps 2")
    paths = [str(ROOT), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ["PYTHONPATH"] = os.pathsep.join(paths)  # for the workers

    place = ask_gpu(options.device, "name") if on_gpu else "No GPU"
    print(f"{place}, {machine.usable_cores()} cores, {options.starts:,} starts\n")
    print(
        "| network | workers | batch, atoms | molecule-steps | failed | relaxing, s | a second "
        f"| GPU busy | whole run, s | {TRAJ_TEST_STEPS:,} steps, min |\n|---|{'--:|' * 9}"
    )
    with tempfile.TemporaryDirectory() as folder:
        starts, gemnet = Path(folder, "starts.db"), Path(folder, "gemnet-oc.ckpt")
        write_starts(starts, options.starts)
        for name in options.network or STEPS:
            if name == "GemNet-OC":
                write_checkpoint("gemnet-oc", gemnet)
            print(measure(name, GOLF if name == "PaiNN" else gemnet, starts, options), flush=True)


if __name__ == "__main__":
    main()
