"""Check that the gate never fails an unchanged calculator, and always fails a damaged one.

The set is four small molecules at the level gfn2-xtb. Each check is the real command, with an
empty cache.

    python -m benchmarks.validation.gate_stability [--repeats 20]
"""

import argparse
import itertools
import os
import subprocess
import tempfile
from pathlib import Path

from tests.gate.baselines import MOLECULES, WEIGHTS, make_baseline, with_noise, xtb_set
from tests.reference import DATA
from tests.support import OPTBENCH


def check(baseline, *arguments):
    with tempfile.TemporaryDirectory() as cache:
        command = [*OPTBENCH, "check", "--baseline", *map(str, (baseline, *arguments))]
        environment = os.environ | {"OPTBENCH_CACHE": cache}
        done = subprocess.run(command, capture_output=True, text=True, env=environment)
    return done.returncode, " ".join(done.stdout.split())


def main(golf, repeats, folder):
    data, network = xtb_set(MOLECULES), golf / "GOLF-10k" / WEIGHTS
    baselines = {}
    print("| unchanged | passed | with no oracle call |\n|---|--:|--:|")
    for name, calculator in (("MMFF", "mmff"), ("xTB", "xtb"), ("GOLF-10k", network)):
        baselines[name] = make_baseline(calculator, data, folder / name)
        settings = itertools.cycle(itertools.product([1, 20, 1000], [1, 2, 3]))
        answers = [
            check(baselines[name], "--batch-atoms", atoms, "--workers", workers)
            for atoms, workers in itertools.islice(settings, repeats)
        ]
        passed = sum(code == 0 for code, _ in answers)
        free = sum("No DFT was needed" in text for _, text in answers)
        print(f"| {name} | {passed} of {repeats} | {free} of {repeats} |", flush=True)

    damages = {"swapped for SchNet-large": ["--calc", golf / "schnet-100k" / WEIGHTS]}
    for size in (0.01, 0.03, 0.1):
        noisy = with_noise(network, folder / f"noise-{size}.pt", size)
        damages[f"{100 * size:g} % noise on the weights"] = ["--calc", noisy]
    damages["step limit cut to 5"] = ["--steps", 5]
    print("\n| GOLF-10k | exit code | regressed |\n|---|--:|---|")
    for name, arguments in damages.items():
        code, text = check(baselines["GOLF-10k"], *arguments)
        print(f"| {name} | {code} | {text.partition('FAILED: ')[2].rstrip('.')} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("golf", type=Path, nargs="?", default=DATA / "checkpoints" / "golf")
    parser.add_argument("--repeats", type=int, default=20)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(given.golf, given.repeats, Path(scratch))
