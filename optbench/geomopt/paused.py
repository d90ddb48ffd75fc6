"""Any optimizer with ASE's interface, stepped in a batch.

Each conformer has its own unmodified optimizer, running in a greenlet. Whenever an optimizer asks
for forces, in a line search too, it is paused until the engine has answered for the whole batch.
"""

from __future__ import annotations

import time
import traceback
from collections.abc import Sequence
from typing import Any

import greenlet
import numpy as np
from ase.calculators.calculator import Calculator

from optbench.chem.molecule import to_atoms
from optbench.engines.base import Failure, PluginFailure, Result
from optbench.engines.importing import describe
from optbench.geomopt import optimizers
from optbench.geomopt.adapter import largest_force
from optbench.geomopt.trace import Trace
from optbench.records import Protocol


class _PausingCalculator(Calculator):
    """An ASE calculator that pauses its greenlet until the batch's results are computed."""

    implemented_properties = ("energy", "free_energy", "forces")

    def __init__(self) -> None:
        super().__init__()
        self._positions = b""

    def check_state(self, atoms: Any, tol: float = 0.0) -> list[str]:
        # Only positions change, and ASE's comparison of everything costs as much as MMFF does.
        return [] if atoms.positions.tobytes() == self._positions else ["positions"]

    def calculate(self, atoms: Any, *_: object) -> None:
        parent = greenlet.getcurrent().parent
        assert parent is not None
        result: Result = parent.switch(atoms.positions.copy())
        self._positions = atoms.positions.tobytes()
        self.atoms = atoms
        energy = result.energy
        self.results = {"energy": energy, "free_energy": energy, "forces": result.forces}


class PausedOptimizers:
    """The optimizers of a batch, each waiting in its greenlet for the engine's answer."""

    def __init__(self, protocol: Protocol) -> None:
        self._protocol = protocol
        self._make_optimizer = optimizers.constructor(protocol)
        self._greenlets: dict[Trace, greenlet.greenlet] = {}

    def begin(self, trace: Trace) -> None:
        """Start a relaxation, and run it until it first asks for forces."""
        self._greenlets[trace] = greenlet.greenlet(self._optimize)
        self._resume(trace, trace)

    def step(self, traces: Sequence[Trace], results: Sequence[Result]) -> None:
        """Give each relaxation the result that it asked for, and run it to its next request."""
        for trace, result in zip(traces, results, strict=True):
            self._resume(trace, result)

    def release(self, trace: Trace) -> None:
        """Drop the optimizer of a relaxation that has ended."""
        self._greenlets.pop(trace).throw()

    def _resume(self, trace: Trace, value: object) -> None:
        before = time.perf_counter()
        answer = self._greenlets[trace].switch(value)
        trace.seconds += time.perf_counter() - before
        if self._greenlets[trace].dead:
            trace.end(answer)
        elif np.isfinite(answer).all():
            trace.ask(answer)
        else:
            trace.end_on_non_finite_step(answer)

    def _optimize(self, trace: Trace) -> Failure | None:
        atoms, protocol = to_atoms(trace.start), self._protocol
        atoms.calc = _PausingCalculator()

        def note_frame() -> None:
            energy, forces = atoms.get_potential_energy(), atoms.get_forces()
            trace.add_frame(atoms.get_positions(), energy, largest_force(forces))

        try:
            optimizer = self._make_optimizer(atoms)
            optimizer.attach(note_frame)
            trace.converged = bool(optimizer.run(fmax=protocol.fmax, steps=protocol.steps))
            if not trace.frames or not np.array_equal(trace.frames[-1], atoms.positions):
                note_frame()  # an optimizer that calls no observers
        except MemoryError:
            raise
        except Exception as error:
            # A line search gives up where rounding hides the slope; its last step still stands.
            if "LineSearch failed" not in str(error):
                kind = PluginFailure if optimizers.is_outside(protocol) else Failure
                return kind(f"the optimizer raised {describe(error)}", traceback.format_exc())
        return None
