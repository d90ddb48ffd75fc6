"""Check that the gate never fails an unchanged calculator, and always fails a damaged one.

The set is four small molecules at the level gfn2-xtb. Each check is the real command, with an
empty cache. Run it from the checkout, with the folder of the GOLF checkpoints:

    python -m benchmarks.gate_stability ../shared/data/checkpoints/golf [--repeats 20]
"""

import argparse
import itertools
import os
import subprocess
import tempfile
from pathlib import Path

from benchmarks.reuse_distance import relaxed
from optbench.conformer import Conformer, ConformerSet, SetInfo
from optbench.engines import registry
from optbench.files import digest
from optbench.records import Protocol
from optbench.runs.pipeline import execute
from optbench.runs.plan import Plan
from optbench.tasks.relaxation.task import RELAXATION
from optbench.workers.resources import Resources
from tests.support import OPTBENCH, embed, optbench

MOLECULES = ["OCCF", "NC(=O)CCl", "CS(N)(=O)=O", "CC(=O)OCC"]
WEIGHTS = "NNP_checkpoint_actor"


def xtb_set(molecules):
    """Return ETKDG starts with references at gfn2-xtb."""
    xtb, conformers = registry.create(registry.resolve("xtb")), []
    for smiles in molecules:
        start = embed(smiles)
        optimum = relaxed(xtb, start, Protocol(fmax=0.005)).positions
        first, last = xtb.compute([start, start.moved_to(optimum)], forces=False)
        conformers.append(
            Conformer(smiles, smiles, start, smiles, first.energy, None, last.energy, optimum)
        )
    return ConformerSet(SetInfo("small", digest(molecules), "gfn2-xtb", "xtb"), tuple(conformers))


def make_baseline(calculator, data, folder):
    """Run a calculator into a folder, and return the baseline that is written there."""
    spec, alone = registry.resolve(str(calculator)), Resources(workers=1, use_cache=False)
    execute([spec], Plan(data, Protocol(), "xtb", [RELAXATION]), folder, alone)
    optbench("baseline", folder, "--output", folder / "baseline.json")
    return folder / "baseline.json"


def with_noise(source, target, size):
    """Write a copy of a state dict with each weight matrix moved by `size` of its own spread."""
    import torch

    torch.manual_seed(0)
    state = torch.load(source, map_location="cpu", weights_only=True)
    for name, tensor in state.items():
        if name.endswith("weight"):
            tensor += size * tensor.std() * torch.randn_like(tensor)
    torch.save(state, target)
    return target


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
    parser.add_argument("golf", type=Path)
    parser.add_argument("--repeats", type=int, default=20)
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(given.golf, given.repeats, Path(scratch))
