"""Seconds a molecule, share of time in matrix products, and peak memory of each architecture.

Each runs at its published size, with synthetic weights, in a single-threaded process of its own,
on the four ∇²DFT molecules of expected.json (30 to 47 atoms).
"""

import argparse
import json
import multiprocessing
import os
import resource
import statistics
import tempfile
import time
from pathlib import Path

from tests.reference import NETWORKS

os.environ["OMP_NUM_THREADS"] = "1"

ROWS = ("1", "2", "4", "7")
LAYOUTS = (
    "schnet", "painn", "painn-oc", "dimenet++", "gemnet-oc", "escn", "equiformer-v2",
    "graphormer3d",
)  # fmt: skip
PRODUCTS = {"aten::mm", "aten::addmm", "aten::addmm_", "aten::bmm"}


def cpu_seconds(function, budget):
    """Return the CPU times of as many calls as begin within the budget."""
    times = []
    while sum(times) < budget:
        before = time.process_time()
        function()
        times.append(time.process_time() - before)
    return times


def gigaflops():
    import torch

    matrix = torch.ones(1024, 1024)
    return 2 * 1024**3 / min(cpu_seconds(lambda: matrix @ matrix, 2)) / 1e9


def write(layout, path):
    from tests.reference.networks.make_checkpoint import write_checkpoint

    write_checkpoint(layout, path)


def measure(path):
    import numpy as np
    import torch

    from optbench.conformer import Geometry
    from optbench.engines import registry

    listed = json.loads((NETWORKS / "expected.json").read_text())["molecules"]
    molecules = [
        Geometry(*(np.array(listed[r][k]) for k in ("numbers", "positions"))) for r in ROWS
    ]
    engine = registry.create(registry.resolve(str(path)))
    engine.compute([molecules[2]])  # warms the allocator up
    seconds = statistics.median(cpu_seconds(lambda: engine.compute(molecules), 3)) / len(molecules)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024

    os.dup2(os.open(os.devnull, os.O_WRONLY), 2)  # the profiler logs
    with torch.profiler.profile() as profile, torch.profiler.record_function("everything"):
        engine.compute(molecules[:1])
    times = {event.key: event.self_cpu_time_total for event in profile.key_averages()}
    share = sum(times.get(key, 0) for key in PRODUCTS) / sum(times.values())
    return engine.versions()["architecture"], seconds, share, peak


def apart(function, *arguments):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", help=f"default: {' '.join(LAYOUTS)}")
    layouts = parser.parse_args().layouts or LAYOUTS
    speed = apart(gigaflops)
    print(f"One core, {speed:.0f} GFLOP/s in float32.\n")
    print("| network | s a molecule | matrix products | peak GB |")
    print("|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "network.ckpt"
        for layout in layouts:
            apart(write, layout, path)
            name, seconds, share, peak = apart(measure, path)
            print(f"| {name} | {seconds:.3g} | {share:.0%} | {peak / 1e9:.2f} |", flush=True)


if __name__ == "__main__":
    main()
