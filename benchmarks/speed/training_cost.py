"""What learning from one molecule costs each architecture, and that inference has not paid for it.

    python -m benchmarks.speed.training_cost [LAYOUT ...] [--against REVISION]

Each runs at its published size, with synthetic weights, on one core, on a ∇²DFT molecule of 30
atoms. Inference is timed by turns here and in the other revision, and the best time counts.
"""

import argparse
import tempfile
from pathlib import Path

from benchmarks.speed.checkouts import HERE, checkout, cores, python
from benchmarks.speed.networks import LAYOUTS, apart, write
from tests.reference import NETWORKS

TURNS = 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("layouts", nargs="*", default=list(LAYOUTS))
    parser.add_argument("--against", default="5b21604", help="by default, release 0.3.0")
    options = parser.parse_args()
    print("| network | inference, s: other, this | training, s | peak, GB | estimate of a pass |")
    with tempfile.TemporaryDirectory() as folder, checkout(options.against) as other:
        path, script = (
            Path(folder) / "network.ckpt",
            Path(__file__).resolve().with_name("training_job.py"),
        )

        def timed(place, what):
            printed = python(place, cores()[0], script, what, path, NETWORKS / "expected.json")
            return [*map(float, printed.split())]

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
