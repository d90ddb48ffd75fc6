"""Many ASE optimizers stepped together, so that an engine sees batches.

Each conformer has its own unmodified optimizer, running in a greenlet. Whenever one asks for
forces, in a line search too, it is paused until the engine has answered for the whole batch. It
therefore follows the path that it would follow alone.
"""

from __future__ import annotations

import time
import traceback
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import greenlet
import numpy as np
from ase.calculators.calculator import Calculator

from optbench.chem.molecule import to_atoms
from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, Failure, PluginFailure, Result
from optbench.engines.importing import describe
from optbench.geomopt import optimizers
from optbench.geomopt.adapter import largest_force
from optbench.geomopt.nonconvergence import has_flown_apart, has_stopped, why_not_converged
from optbench.records import NotConverged, Protocol, Relaxation


@dataclass(frozen=True, eq=False)
class Relaxed:
    """One finished relaxation."""

    index: int  # among the starts
    relaxation: Relaxation
    path: tuple[Floats, Floats] | None  # positions (frames, atoms, 3) and the engine's energies
    log: str  # of a failure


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


class _PausedRelaxation:
    """One relaxation. `request` is the geometry that needs forces, or None once finished."""

    def __init__(
        self,
        index: int,
        start: Geometry,
        protocol: Protocol,
        make_optimizer: Callable[[Any], Any],
    ) -> None:
        self.index = index
        self.start = start
        self.request: Geometry | None = None
        self._protocol = protocol
        self._frames: list[Floats] = []
        self._energies: list[float] = []
        self._largest_forces: list[float] = []
        self._last_asked = start.positions
        self._converged = False
        self._failure: Failure | None = None
        self._force_calls = 0
        self._seconds = 0.0
        self._greenlet = greenlet.greenlet(self._optimize)
        self._resume(make_optimizer)

    def _optimize(self, make_optimizer: Callable[[Any], Any]) -> None:
        atoms = to_atoms(self.start)
        atoms.calc = _PausingCalculator()

        def note_frame() -> None:
            self._energies.append(atoms.get_potential_energy())
            self._largest_forces.append(largest_force(atoms.get_forces()))
            self._frames.append(atoms.get_positions())

        try:
            optimizer = make_optimizer(atoms)
            optimizer.attach(note_frame)
            self._converged = bool(
                optimizer.run(fmax=self._protocol.fmax, steps=self._protocol.steps)
            )
            if not self._frames or not np.array_equal(self._frames[-1], atoms.positions):
                note_frame()  # an optimizer that calls no observers
        except MemoryError:
            raise
        except Exception as error:
            # A line search gives up where rounding hides the slope; its last step still stands.
            if "LineSearch failed" not in str(error):
                reason = f"the optimizer raised {describe(error)}"
                kind = PluginFailure if optimizers.is_outside(self._protocol) else Failure
                self._failure = kind(reason, traceback.format_exc())

    def answer(self, answer: Result | Failure, seconds: float) -> None:
        """Resume the optimizer with the engine's answer, and add the time that the answer took."""
        self._force_calls += 1
        self._seconds += seconds
        if isinstance(answer, Failure):
            self._failure, self.request = answer, None
            self._greenlet.throw()
        else:
            self._resume(answer)

    def _resume(self, value: object) -> None:
        before = time.perf_counter()
        positions = self._greenlet.switch(value)
        self.request = None if self._greenlet.dead else self.start.moved_to(positions)
        self._last_asked = self._last_asked if self.request is None else positions
        self._seconds += time.perf_counter() - before
        if self.request is not None and not np.isfinite(positions).all():
            self._end_on_non_finite_step()

    def _end_on_non_finite_step(self) -> None:
        # After a step too short to change float32 forces, L-BFGS divides by zero. That says
        # nothing against the geometry, so the last step stands.
        if not has_stopped(self._frames):
            self._failure = Failure("the optimizer asked for non-finite positions")
        self.request = None
        self._greenlet.throw()

    def _why_not_converged(self) -> NotConverged | None:
        if self._converged:
            return None
        if self._failure:
            return "flown apart" if has_flown_apart(self.start, self._last_asked, False) else None
        gave_up = len(self._frames) <= self._protocol.steps
        path = self._frames, self._energies, self._largest_forces
        return why_not_converged(self.start, *path, gave_up=gave_up)

    def result(self, keep_path: bool) -> Relaxed:
        """Return the finished relaxation."""
        failure, steps = self._failure, max(0, len(self._frames) - 1)
        relaxation = Relaxation(
            positions=None if failure else self._frames[-1],
            steps=steps,
            force_calls=self._force_calls,
            converged=self._converged,
            seconds=self._seconds,
            failure=failure.reason if failure else None,
            raised=isinstance(failure, PluginFailure),
            energy=None if failure else float(self._energies[-1]),
            snapshots={
                step: self._frames[step]
                for step in self._protocol.score_at
                if step < steps or (failure and step == steps)
            },
            not_converged=self._why_not_converged(),
            lowest_fmax=None if failure or self._converged else min(self._largest_forces),
        )
        wanted = keep_path and self._frames
        path = (np.array(self._frames), np.array(self._energies)) if wanted else None
        return Relaxed(self.index, relaxation, path, failure.log if failure else "")


def relax(
    engine: Engine,
    starts: Sequence[Geometry],
    protocol: Protocol,
    *,
    batch_atoms: int | None = None,
    keep_paths: bool = False,
) -> Iterator[Relaxed | None]:
    """Yield each relaxation as it ends, and None after each call of the engine.

    The batch is refilled, in order, up to `batch_atoms`; it always holds at least one conformer.
    """
    make_optimizer = optimizers.constructor(protocol)
    room = engine.batch_atoms and (batch_atoms or engine.batch_atoms)
    waiting = deque(enumerate(starts))
    active: list[_PausedRelaxation] = []
    while waiting or active:
        if not active:
            engine.reset()
        atoms = sum(len(each.start) for each in active)
        while waiting and (not active or atoms + len(waiting[0][1]) <= room):
            active.append(_PausedRelaxation(*waiting.popleft(), protocol, make_optimizer))
            atoms += len(active[-1].start)

        asking = {each: each.request for each in active if each.request is not None}
        before = time.perf_counter()
        answers = engine.compute(list(asking.values()))
        seconds_per_atom = (time.perf_counter() - before) / atoms
        for each, answer in zip(asking, answers, strict=True):
            each.answer(answer, seconds_per_atom * len(each.start))

        yield from (each.result(keep_paths) for each in active if each.request is None)
        active = [each for each in active if each.request is not None]
        yield None
