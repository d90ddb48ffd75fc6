"""One timed job of training_cost.py. It imports only optbench, so any release can run it."""

import json
import resource
import sys
import time
from pathlib import Path

import numpy as np

from optbench.conformer import Geometry
from optbench.engines import registry


def least_seconds(work, budget):
    """Return the least CPU time among as many calls as begin within the budget."""
    times = []
    while sum(times) < budget:
        before = time.process_time()
        work()
        times.append(time.process_time() - before)
    return min(times)


def measure(what, path, expected):
    """Print the seconds of a pass and, for training, the peak and the estimated bytes."""
    row = json.loads(Path(expected).read_text())["molecules"]["4"]
    molecules = [Geometry(np.array(row["numbers"]), np.array(row["positions"]))]
    spec = registry.resolve(path)
    if what == "inference":
        engine = registry.create(spec)
        engine.compute(molecules)
        print(least_seconds(lambda: engine.compute(molecules), 2))
        return
    from optbench.engines.neural.learner import Learner

    learner = Learner(spec)

    def learn():
        energies, forces = learner.predict(molecules)
        (energies.sum() + forces.square().sum()).backward()

    seconds = least_seconds(learn, 3)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(seconds, peak, learner.pass_bytes(len(molecules[0])))


if __name__ == "__main__":
    measure(*sys.argv[1:])
