"""The speed of `--task energies`: optbench's own share, and the gain from batches.

    python -m benchmarks.speed.energies_speed share [--calc xtb] [--out runs-speed]
    python -m benchmarks.speed.energies_speed batches [--ani2x CARD] [--frames 100]

`share` runs the whole command on `folmsbee` with one worker, into a folder without that run. The
calculator's time is that inside its calls, and all the rest is optbench's: starting, unpacking,
reading, storing and the report. `batches` times frames from all over that set, by optbench's
engines and by the ASE calculators of the models' packages, with the same weights and precision.
"""

from __future__ import annotations

import argparse
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from importlib.metadata import distribution
from importlib.util import find_spec, module_from_spec
from pathlib import Path
from typing import Any

import numpy as np

import optbench
from optbench.chem.molecule import to_atoms
from optbench.conformer import Geometry
from optbench.datasets.frames import load_frames
from optbench.datasets.options import ReadOptions
from optbench.engines.base import first_batch
from optbench.engines.potentials import Aimnet2, ani2x
from optbench.engines.registry import resolve


def share(calc: str, out: Path) -> None:
    command = ["run", "--calc", calc, "--data", "folmsbee", "--workers", "1", "--out", str(out)]
    before = time.perf_counter()
    subprocess.run([sys.executable, "-m", "optbench", *command], check=True)
    whole = time.perf_counter() - before
    run = [run for run in optbench.load_runs(out) if run.calculator.spec == calc][-1]
    inside = sum(outcome.result("energies").seconds for outcome in run.outcomes)
    own = whole - inside
    print(f"{whole:.1f} s: {inside:.1f} in {calc}, {own:.1f} its own ({100 * own / inside:.1f} %)")


def by_engine(engine: optbench.Engine, frames: Sequence[Geometry], forces: bool) -> list[float]:
    energies: list[float] = []
    while left := frames[len(energies) :]:
        batch = left[: first_batch(left, engine.batch_atoms)]
        energies += [answer.energy for answer in engine.compute(batch, forces=forces)]
    return energies


def by_ase(calculator: Any, frames: Sequence[Geometry], forces: bool) -> list[float]:
    energies = []
    for atoms in map(to_atoms, frames):
        atoms.calc = calculator
        if forces:
            atoms.get_forces()
        energies.append(float(atoms.get_potential_energy()))
    return energies


def timed(
    compute: Callable[..., list[float]], model: Any, frames: Sequence[Geometry], forces: bool
) -> tuple[float, list[float]]:
    """Return the milliseconds for each frame, after a few to warm up, and the energies."""
    compute(model, frames[:3], forces)
    before = time.perf_counter()
    energies = compute(model, frames, forces)
    return 1000 * (time.perf_counter() - before) / len(frames), energies


class WithForces:
    """One AIMNet2 model as Auto3D's calculator calls it, which always computes the forces too."""

    def __init__(self, model: Any) -> None:
        self.model, self.parameters = model, model.parameters

    def __call__(self, positions: Any, numbers: Any, charge: Any) -> tuple[Any, Any]:
        import torch

        with torch.jit.optimized_execution(False):
            energy = self.model({"coord": positions, "numbers": numbers, "charge": charge})[
                "energy"
            ]
        return energy, -torch.autograd.grad(energy.sum(), positions)[0]


def batches(card: str, count: int) -> None:
    import torch

    # Auto3D's __init__ needs pkg_resources, which setuptools no longer has, so it is passed over.
    sys.modules["Auto3D"] = module_from_spec(find_spec("Auto3D"))
    from Auto3D.ASE.thermo import Calculator as Auto3DCalculator

    torch.set_num_threads(1)
    spec = resolve(card)
    starts = (c.start for c in load_frames("folmsbee", "energies", None, ReadOptions()).conformers)
    frames = [s for s in starts if not s.charge and {*to_atoms(s).symbols} <= {*spec.elements}]
    frames = sorted(frames[:: len(frames) // count][:count], key=len)
    weights = distribution("Auto3D").locate_file("Auto3D/models/aimnet2_wb97m-d3_0.jpt")
    ani = ani2x(**spec.settings)
    pairs = {
        "AIMNet2": (Aimnet2(), Auto3DCalculator(WithForces(torch.jit.load(str(weights))))),
        "ANI-2x": (ani, ani._model.ase()),
    }
    print(f"{len(frames)} frames of {np.mean([len(frame) for frame in frames]):.0f} atoms")
    print("| ms each | its ASE calculator | optbench | gain | largest difference, eV |")
    for name, (engine, calculator) in pairs.items():
        for forces in (False, True):
            theirs, expected = timed(by_ase, calculator, frames, forces)
            ours, found = timed(by_engine, engine, frames, forces)
            gap = np.abs(np.subtract(found, expected)).max()
            label = f"{name}, {'with forces' if forces else 'energies'}"
            print(f"| {label} | {theirs:.1f} | {ours:.1f} | {theirs / ours:.1f} | {gap:.0e} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["share", "batches"])
    parser.add_argument("--calc", default="xtb")
    parser.add_argument("--out", type=Path, default=Path("runs-speed"))
    parser.add_argument("--ani2x", default="ani2x")
    parser.add_argument("--frames", type=int, default=100)
    options = parser.parse_args()
    if options.what == "share":
        share(options.calc, options.out)
    else:
        batches(options.ani2x, options.frames)


if __name__ == "__main__":
    main()
