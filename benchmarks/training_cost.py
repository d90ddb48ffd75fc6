"""What learning from one molecule costs each architecture, and that inference has not paid for it.

    python benchmarks/training_cost.py [LAYOUT ...] [--against REVISION]

Each runs at its published size, with synthetic weights, on one core, on a ∇²DFT molecule of 30
atoms. Inference is timed by turns here and in the other revision, and the best time counts.
"""

import argparse
import json
import resource
import tempfile
from pathlib import Path

from checkouts import HERE, checkout, cores, python
from networks import AUTHORS_SECONDS, DATA, apart, cpu_seconds, write

TURNS = 2


def measure(what, path):
    """Print the seconds of a pass and, for training, the peak and the estimated bytes."""
    import numpy as np

    from optbench.conformer import Geometry
    from optbench.engines import registry

    row = json.loads((DATA / "expected.json").read_text())["molecules"]["4"]
    molecules = [Geometry(np.array(row["numbers"]), np.array(row["positions"]))]
    spec = registry.resolve(path)
    if what == "inference":
        engine = registry.create(spec)
        engine.compute(molecules)
        print(min(cpu_seconds(lambda: engine.compute(molecules), 2)))
        return
    from optbench.engines.neural.learner import Learner

    learner = Learner(spec)

    def learn():
        energies, forces = learner.predict(molecules)
        (energies.sum() + forces.square().sum()).backward()

    seconds = min(cpu_seconds(learn, 3))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    print(seconds, peak, learner.pass_bytes(len(molecules[0])))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", default=list(AUTHORS_SECONDS))
    parser.add_argument("--against", default="5b21604", help="by default, release 0.3.0")
    parser.add_argument("--measure", nargs=2, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        return measure(*options.measure)
    print("| network | inference, s: other, this | training, s | peak, GB | estimate of a pass |")
    with tempfile.TemporaryDirectory() as folder, checkout(options.against) as other:
        path, script = Path(folder) / "network.ckpt", Path(__file__).resolve()

        def timed(place, what):
            return [*map(float, python(place, cores()[0], script, "--measure", what, path).split())]

        for layout in options.layouts:
            apart(write, layout, path)
            turns = [
                [timed(place, "inference")[0] for place in (other, HERE)] for _ in range(TURNS)
            ]
            old, new = map(min, zip(*turns, strict=True))
            seconds, peak, estimate = timed(HERE, "training")
            print(
                f"| {layout} | {old:.3g}, {new:.3g} | {seconds:.3g} | {peak / 1e9:.2f} | "
                f"{estimate / 1e9:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
