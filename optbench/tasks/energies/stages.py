"""The stage that has the calculator compute each frame as it stands."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from optbench.engines.base import Failure, PluginFailure, Result
from optbench.runs.plan import RunContext
from optbench.runs.stages import CalculatorStage
from optbench.store.results import TaskResults
from optbench.tasks.accuracy import jobs
from optbench.tasks.energies.metrics import SinglePoint
from optbench.workers.sandbox import Job

_FRAMES_IN_A_JOB = 64
_BATCHES_IN_A_JOB = 32
_COMMIT_SECONDS = 1.0


class Computing(CalculatorStage):
    """Computes the frames that lack an energy, with forces only if the task needs them."""

    def __init__(self, context: RunContext, results: TaskResults[SinglePoint]) -> None:
        super().__init__(context, "Computing")
        self._records = results.records
        self.forces = context.plan.task.needs_forces(context.plan.data)
        self._next_commit = 0.0
        self._raised: list[str] = []
        self._has_worked = self.has_succeeded = any(
            point.energy is not None for point in self._records.values()
        )

    def __call__(self, keys: list[str], total: int) -> None:
        wanted = [key for key in keys if key not in self._records or self._records[key].raised]
        if not wanted:
            return
        self.prepare(len(wanted), total)
        size = min(self._job_size(wanted), math.ceil(len(wanted) / self.n_workers))
        # Within a job the frames go by size, so that a batch needs little padding.
        self.source = (
            sorted(
                wanted[first : first + size], key=lambda key: len(self.run.conformers[key].start)
            )
            for first in range(0, len(wanted), size)
        )
        try:
            self.finish()
        finally:
            super().commit()

    def commit(self) -> None:
        if time.monotonic() > self._next_commit:  # a commit takes longer than most frames do
            super().commit()
            self._next_commit = time.monotonic() + _COMMIT_SECONDS

    def _job_size(self, keys: Sequence[str]) -> int:
        if self.traits.expensive_forces or self.spec.renewal == "process":
            return 1
        return _BATCHES_IN_A_JOB * self.n_in_flight(keys) if self.batch_atoms else _FRAMES_IN_A_JOB

    def job(self, keys: Sequence[str]) -> Job:
        frames = [self.run.conformers[key].start for key in keys]
        return self.calculator_job(jobs.compute, frames, self.batch_atoms, self.forces)

    def record(self, key: str, answer: Result | Failure, seconds: float) -> SinglePoint:
        """Return what is stored of a frame's answer."""
        if isinstance(answer, Result):
            return SinglePoint(answer.energy, seconds=seconds)
        return SinglePoint(None, answer.reason, isinstance(answer, PluginFailure), seconds)

    def take(self, keys: Sequence[str], batch: list[jobs.Computed]) -> None:
        for place, answer, seconds in batch:
            if not self.mark_finished(key := keys[place]):
                continue
            point = self.record(key, answer, seconds)
            if isinstance(answer, Failure):
                self.context.log.write(f"{self.title}, {key}: {answer.reason}", answer.log)
            self._has_worked |= point.energy is not None
            self._records[key] = point
            if point.raised and not self._has_worked:
                self._count_first_failure(key, point)

    def _count_first_failure(self, key: str, point: SinglePoint) -> None:
        """Stop the run, and keep nothing of it, if a plug-in raises on every frame."""
        self._raised.append(key)
        if self.seems_broken(len(self._raised)):
            for each in self._raised:
                del self._records[each]
            raise self.broken_error(len(self._raised), "frames", point.failure)
