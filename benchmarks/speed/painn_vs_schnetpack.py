"""GOLF-10k relaxes conformers-50.db: `optbench run` against ASE's LBFGS over schnetpack.

Both follow the default protocol in the same number of single-threaded processes, and both are
timed from the command to its end. schnetpack gets its fastest neighbour list, and one pass of the
network for each step where its calculator as shipped makes three (see schnetpack_golf.py). It can
live in an environment of its own:

    python -m venv ../spk && ../spk/bin/pip install schnetpack
    python -m benchmarks.speed.painn_vs_schnetpack --python ../spk/bin/python
"""

import argparse
import json
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time

from tests.reference import DATA

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

WEIGHTS = DATA / "checkpoints" / "golf" / "GOLF-10k" / "NNP_checkpoint_actor"
SET = DATA / "nabla2dft" / "conformers-50.db"


def relax_with_schnetpack(task):
    from ase import Atoms
    from ase.optimize import LBFGS

    from benchmarks.speed.schnetpack_golf import factory

    numbers, positions, options, limits = task
    optimizer = LBFGS(
        Atoms(numbers, positions, calculator=factory(WEIGHTS)), logfile=None, **options
    )
    optimizer.run(**limits)
    return optimizer.nsteps


def serve(workers):
    """schnetpack's side: read the tasks, and print the steps that each took."""
    with multiprocessing.Pool(workers) as pool:
        print(json.dumps(pool.map(relax_with_schnetpack, json.load(sys.stdin), chunksize=1)))


def timed(*command, given=None):
    """Return a command's output, its wall time, and the CPU time of all its processes."""
    cpu, wall = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    done = subprocess.run(list(map(str, command)), input=given, capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    wall = time.perf_counter() - wall
    return done.stdout, wall, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - cpu


def compare(python, workers, limit):
    from optbench.datasets.load import load_set
    from optbench.geomopt.optimizers import settings
    from optbench.records import Protocol

    optbench = sys.executable, "-m", "optbench"
    with tempfile.TemporaryDirectory() as out:
        options = "--oracle", "none", "--device", "cpu", "--workers", workers, "--limit", limit
        _, *ours = timed(*optbench, "run", "--calc", WEIGHTS, "--data", SET, "--out", out, *options)
        (run,) = json.loads(timed(*optbench, "report", out, "--format", "json")[0])["runs"]
    our_steps = [conformer["steps"] for conformer in run["conformers"]]

    protocol = Protocol()
    limits = {"fmax": protocol.fmax, "steps": protocol.steps}
    starts = [conformer.start for conformer in load_set(str(SET), limit=limit).conformers]
    tasks = [(s.numbers.tolist(), s.positions.tolist(), settings(protocol), limits) for s in starts]
    output, *theirs = timed(
        python, "-m", __spec__.name, "--serve", "--workers", workers, given=json.dumps(tasks)
    )

    print(f"{len(starts)} conformers, {workers} single-threaded processes.\n")
    print("| | steps | wall s | CPU s | CPU ms a step | speed-up (wall) |")
    print("|---|---|---|---|---|---|")
    for name, steps, (wall, cpu) in (
        ("ASE's LBFGS over schnetpack", sum(json.loads(output)), theirs),
        ("optbench run", sum(our_steps), ours),
    ):
        cells = f"{wall:.1f} | {cpu:.1f} | {1000 * cpu / steps:.1f} | {theirs[0] / wall:.2f}"
        print(f"| {name} | {steps} | {cells} |")


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--python", default=sys.executable, help="one that has schnetpack")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--limit", type=int, default=50, help="conformers")
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        serve(arguments.workers)
    else:
        compare(arguments.python, arguments.workers, arguments.limit)


if __name__ == "__main__":
    main()
