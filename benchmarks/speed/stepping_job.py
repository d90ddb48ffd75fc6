"""One timing for `stepping`, in a process of its own: CPU seconds for a molecule and a step.

The model is a set of springs that ties each coordinate to a point. Its stiffnesses span five
decades, so L-BFGS is far from converged at the last step. Its own time is subtracted. The time of
the first 100 steps is subtracted too, so that only steps with a full history count.
"""

from __future__ import annotations

import argparse
import time
from collections.abc import Callable

import numpy as np

ATOMS, HISTORY, STEPS, ALPHA = 40, 100, 300, 27.211
_RANDOM = np.random.default_rng(0)
STIFFNESS = np.geomspace(5e-4, 50, 3 * ATOMS).reshape(ATOMS, 3)
ANCHORS = 3.0 * np.indices((2, 4, 5)).reshape(3, -1).T


class Springs:
    """The model, which counts its own time."""

    seconds = 0.0

    def __call__(self, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return energies (molecules,) and forces from positions (molecules, atoms, 3)."""
        before = time.process_time()
        stretch = positions - ANCHORS
        forces = -STIFFNESS * stretch
        energies = -(forces * stretch).sum(axis=(1, 2)) / 2
        self.seconds += time.process_time() - before
        return energies, forces


def with_optbench(model: Springs, starts: np.ndarray, optimizer: str) -> Callable[[int], None]:
    """Return a function that relaxes the starts, behind the guard that every engine has."""
    from optbench.conformer import Geometry
    from optbench.engines.base import Engine, EngineSpec, Result
    from optbench.engines.guard import Guarded
    from optbench.geomopt.batch import relax
    from optbench.records import Protocol

    class SpringEngine(Engine):
        batch_atoms = ATOMS * len(starts)

        def compute(self, geometries, *, forces=True):
            energies, found = model(np.array([geometry.positions for geometry in geometries]))
            return list(map(Result, energies.tolist(), found))

    engine = Guarded(SpringEngine(), EngineSpec("springs", "ase", elements=("H", "C")))
    geometries = [Geometry(np.full(ATOMS, 6), positions) for positions in starts]

    def run(steps: int) -> None:
        done = filter(None, relax(engine, geometries, Protocol(optimizer, steps=steps, fmax=0.0)))
        assert [each.relaxation.steps for each in done] == [steps] * len(starts)

    return run


def with_torchsim(model: Springs, starts: np.ndarray) -> Callable[[int], None]:
    """Return a function that takes the steps of TorchSim's L-BFGS, in its mode that follows ASE."""
    import torch
    import torch_sim
    from torch_sim.optimizers.lbfgs import lbfgs_init, lbfgs_step

    class SpringModel:
        device, dtype = torch.device("cpu"), torch.float64

        def __call__(self, state):
            energies, forces = model(state.positions.numpy().reshape(-1, ATOMS, 3))
            forces = forces.reshape(-1, 3)
            return {"energy": torch.from_numpy(energies), "forces": torch.from_numpy(forces)}

    def run(steps: int) -> None:
        state = torch_sim.SimState(
            positions=torch.tensor(starts.reshape(-1, 3)),
            masses=torch.ones(ATOMS * len(starts), dtype=torch.float64),
            cell=torch.zeros(len(starts), 3, 3, dtype=torch.float64),
            pbc=False,
            atomic_numbers=torch.full((ATOMS * len(starts),), 6),
            system_idx=torch.arange(len(starts)).repeat_interleave(ATOMS),
        )
        springs = SpringModel()
        state = lbfgs_init(state, springs, alpha=ALPHA, max_history=HISTORY)
        for _ in range(steps):
            state = lbfgs_step(state, springs)

    return run


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("optimizer", help="an --optimizer of optbench, or TorchSim")
    parser.add_argument("molecules", type=int)
    arguments = parser.parse_args()
    model = Springs()
    starts = ANCHORS + _RANDOM.normal(0, 0.3, (arguments.molecules, ATOMS, 3))
    if arguments.optimizer == "TorchSim":
        run = with_torchsim(model, starts)
    else:
        run = with_optbench(model, starts, arguments.optimizer)

    def host_seconds(steps: int) -> float:
        before, model.seconds = time.process_time(), 0.0
        run(steps)
        return time.process_time() - before - model.seconds

    run(12)  # imports and compiles
    print((host_seconds(STEPS) - host_seconds(HISTORY)) / (STEPS - HISTORY) / len(starts))


if __name__ == "__main__":
    main()
