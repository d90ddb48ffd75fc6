"""The host's time in a relaxation, side by side with another version and with TorchSim.

    python -m benchmarks.speed.stepping OLD [--torchsim PYTHON]

OLD is a git revision or a checkout. PYTHON is an interpreter that has `torch-sim-atomistic`.
"""

from __future__ import annotations

import argparse
import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.speed.checkouts import HERE, checkout, cores, python
from tests.reference import DATA

_JOB = Path(__file__).with_name("stepping_job.py")
_BATCHES = (1, 32, 256)  # molecules; the old version and TorchLBFGS are timed at 32 alone


def command_seconds(folder: Path, data: Path, n_cores: int) -> float:
    """Return the wall time of a whole MMFF run on some cores, with a worker on each."""
    with tempfile.TemporaryDirectory() as out:
        command = ["taskset", "-c", ",".join(map(str, cores()[:n_cores])), sys.executable, "-m"]
        command += ["optbench", "run", "--calc", "mmff", "--oracle", "none", "--data", str(data)]
        before = time.perf_counter()
        subprocess.run([*command, "--out", out], cwd=folder, check=True, capture_output=True,
                       env=os.environ | {"PYTHONPATH": str(folder)})  # fmt: skip
        return time.perf_counter() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("old")
    parser.add_argument("--torchsim")
    parser.add_argument("--data", type=Path, default=DATA / "nabla2dft/conformers-50.db")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    core, data = cores()[0], arguments.data.resolve()

    def show(who: str, optimizer: str, batch: int, printed: str) -> None:
        print(f"| {who} | {optimizer} | {batch} | {1e3 * float(printed):.3f} |", flush=True)

    with checkout(arguments.old) as old:
        print("| code | optimizer | molecules | ms for a molecule and a step |\n|---|---|--:|--:|")
        for optimizer in ("LBFGS", "TorchLBFGS"):
            show(arguments.old, optimizer, 32, python(old, core, _JOB, optimizer, 32))
            for batch in _BATCHES if optimizer == "LBFGS" else (32,):
                show("this", optimizer, batch, python(HERE, core, _JOB, optimizer, batch))
        for batch in _BATCHES if arguments.torchsim else ():
            job = ["taskset", "-c", str(core), arguments.torchsim, _JOB, "TorchSim", str(batch)]
            printed = subprocess.run(job, check=True, capture_output=True, text=True).stdout
            show("TorchSim", "L-BFGS", batch, printed.splitlines()[-1])

        for folder in (old, HERE):  # as an installation has it
            compileall.compile_dir(folder / "optbench", quiet=1)
        print("\n| cores | old, s | this, s | times as fast |\n|--:|--:|--:|--:|")
        for n_cores in sorted({1, min(2, len(cores()))}):
            pairs = [
                [command_seconds(folder, data, n_cores) for folder in (old, HERE)]
                for _ in range(arguments.repeats)
            ]
            before, now = map(statistics.median, zip(*pairs, strict=True))
            print(f"| {n_cores} | {before:.1f} | {now:.1f} | {before / now:.1f} |", flush=True)


if __name__ == "__main__":
    main()
