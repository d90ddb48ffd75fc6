"""One relaxation under way: its path so far, the geometry that it waits for, and its record."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Failure, PluginFailure
from optbench.geomopt.nonconvergence import has_flown_apart, has_stopped, why_not_converged
from optbench.records import NotConverged, Protocol, Relaxation


@dataclass(frozen=True, eq=False)
class Relaxed:
    """One finished relaxation."""

    index: int  # among the starts
    relaxation: Relaxation
    path: tuple[Floats, Floats] | None  # positions (frames, atoms, 3) and the engine's energies
    log: str  # of a failure


class Trace:
    """One relaxation. `request` is the geometry that needs forces, or None once it has ended."""

    def __init__(self, index: int, start: Geometry) -> None:
        self.index, self.start, self.n_atoms = index, start, len(start)
        self.request: Geometry | None = None
        self.frames: list[Floats] = []
        self.converged = False
        self.failure: Failure | None = None
        self.force_calls = 0
        self.seconds = 0.0
        self._energies: list[float] = []
        self._largest_forces: list[float] = []
        self.last_asked = start.positions

    def add_frame(self, positions: Floats, energy: float, largest_force: float) -> None:
        """Record the start, or the geometry after a step."""
        self.frames.append(positions)
        self._energies.append(energy)
        self._largest_forces.append(largest_force)

    def ask(self, positions: Floats) -> None:
        """Request the forces at some positions. The engine gets a copy of them."""
        self.last_asked, self.request = positions, self.start.moved_to(positions)

    def end(self, failure: Failure | None = None) -> None:
        """End the relaxation at its last frame, or with a failure."""
        self.request, self.failure = None, failure

    def end_on_non_finite_step(self, positions: Floats) -> None:
        """End the relaxation, as the optimizer has asked for positions that are not finite."""
        # After a step too short to change float32 forces, L-BFGS divides by zero. That says
        # nothing against the geometry, so the last step stands.
        self.last_asked = positions
        stands = has_stopped(self.frames)
        self.end(None if stands else Failure("the optimizer asked for non-finite positions"))

    def _why_not_converged(self, protocol: Protocol) -> NotConverged | None:
        if self.converged:
            return None
        if self.failure:
            return "flown apart" if has_flown_apart(self.start, self.last_asked, False) else None
        gave_up = len(self.frames) <= protocol.steps
        path = self.frames, self._energies, self._largest_forces
        return why_not_converged(self.start, *path, gave_up=gave_up)

    def result(self, protocol: Protocol, keep_path: bool) -> Relaxed:
        """Return the finished relaxation."""
        failure, steps = self.failure, max(0, len(self.frames) - 1)
        relaxation = Relaxation(
            positions=None if failure else self.frames[-1],
            steps=steps,
            force_calls=self.force_calls,
            converged=self.converged,
            seconds=self.seconds,
            failure=failure.reason if failure else None,
            raised=isinstance(failure, PluginFailure),
            energy=None if failure else float(self._energies[-1]),
            snapshots={
                step: self.frames[step]
                for step in protocol.score_at
                if step < steps or (failure and step == steps)
            },
            not_converged=self._why_not_converged(protocol),
            lowest_fmax=None if failure or self.converged else min(self._largest_forces),
        )
        wanted = keep_path and self.frames
        path = (np.array(self.frames), np.array(self._energies)) if wanted else None
        return Relaxed(self.index, relaxation, path, failure.log if failure else "")
