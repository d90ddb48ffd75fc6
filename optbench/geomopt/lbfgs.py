"""`LBFGS` and `TorchLBFGS` with their state in arrays over the batch, and one call for a step.

Each conformer has a slot of its own in those arrays, so its path does not depend on the batch.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from optbench.conformer import Floats
from optbench.engines.base import Result
from optbench.geomopt import lbfgs_kernels as kernels
from optbench.geomopt import optimizers
from optbench.geomopt.trace import Trace
from optbench.records import Protocol
from optbench.units import HARTREE


class LbfgsBatch:
    """L-BFGS for up to `n_slots` conformers at a time, of up to `most_atoms` atoms each.

    ASE's variant has a fixed H₀ = 1 / `alpha`, shortens a step to `maxstep`, and multiplies it by
    `damping`. PyTorch's works in float32 and Hartree, skips pairs of negative curvature, takes
    H₀ = y·s / y·y from the newest pair, and multiplies a step by `lr`.
    """

    def __init__(self, protocol: Protocol, n_slots: int, most_atoms: int) -> None:
        given, like_torch = optimizers.settings(protocol), protocol.optimizer == "TorchLBFGS"
        if like_torch:
            memory, self._first_scale = given["history_size"], 1.0
            scaling = HARTREE, np.inf, given["lr"]
        else:
            memory, self._first_scale = given["memory"], 1 / given["alpha"]
            scaling = 1, given["maxstep"], given.get("damping", 1)
        self._settings = (like_torch, *map(float, (protocol.fmax, protocol.steps, *scaling)))
        memory, size = min(memory, protocol.steps), 3 * most_atoms
        dtype = np.float32 if like_torch else np.float64
        self._counts = np.zeros((n_slots, 3), np.int64)
        self._vectors = np.zeros((n_slots, 4, size), dtype)
        # A ring of pairs (s, y). They lie end to end, so a small molecule touches little memory.
        self._history = np.empty((n_slots, 2 * memory * size), dtype)
        self._rho = np.empty((n_slots, memory), dtype)
        self._scales = np.empty(n_slots, dtype)  # H₀
        self._work = np.empty((2, max(size, memory)), dtype)
        self._outcomes, self._largest_forces = np.empty(n_slots, np.int64), np.empty(n_slots)
        self._free = list(reversed(range(n_slots)))
        self._slots: dict[Trace, int] = {}
        self._positions: dict[Trace, Floats] = {}  # views of `_vectors`
        self._step_slots([], np.empty(0))  # loads the kernel, which is no conformer's time

    def begin(self, trace: Trace) -> None:
        """Start a relaxation in a free slot."""
        slot = self._slots[trace] = self._free.pop()
        size = 3 * trace.n_atoms
        self._counts[slot], self._scales[slot] = (size, 0, 0), self._first_scale
        positions = self._vectors[slot, kernels.POSITIONS, :size].reshape(-1, 3)
        positions[:] = trace.start.positions
        self._positions[trace] = positions
        trace.ask(positions.astype(np.float64))

    def step(self, traces: Sequence[Trace], results: Sequence[Result]) -> None:
        """Give each relaxation the result that it asked for, and take its next step."""
        before = time.perf_counter()
        forces: list[Any] = [result.forces for result in results]
        slots = [self._slots[trace] for trace in traces]
        self._step_slots(slots, np.concatenate(forces, None, dtype=np.float64))
        outcomes = self._outcomes[: len(traces)].tolist()
        largest_forces = self._largest_forces[: len(traces)].tolist()
        seconds = (time.perf_counter() - before) / len(traces)
        for trace, result, outcome, largest_force in zip(
            traces, results, outcomes, largest_forces, strict=True
        ):
            trace.add_frame(trace.last_asked, result.energy, largest_force)
            trace.seconds += seconds
            if outcome == kernels.MOVED:
                trace.ask(self._positions[trace].astype(np.float64))
            elif outcome == kernels.NOT_FINITE:
                trace.end_on_non_finite_step(self._positions[trace].astype(np.float64))
            else:
                trace.converged = outcome == kernels.CONVERGED
                trace.end()

    def release(self, trace: Trace) -> None:
        """Free the slot of a relaxation that has ended."""
        self._free.append(self._slots.pop(trace))
        del self._positions[trace]

    def _step_slots(self, slots: list[int], forces: Floats) -> None:
        kernels.step_batch(
            np.array(slots, np.int64),
            forces,
            self._counts,
            self._vectors,
            self._history,
            self._rho,
            self._scales,
            self._work,
            self._settings,
            self._outcomes,
            self._largest_forces,
        )
