"""The stage that has the calculator compute each frame as it stands."""

from __future__ import annotations

import math
import time
from collections.abc import Sequence

from optbench.engines.base import first_batch
from optbench.engines.registry import traits
from optbench.errors import InputError
from optbench.runs.context import RunContext, RunStage
from optbench.store.results import TaskResults
from optbench.tasks.energies import jobs
from optbench.tasks.energies.results import SinglePoint
from optbench.workers.sandbox import Job

_FRAMES_IN_A_JOB = 64
_BATCHES_IN_A_JOB = 32
_COMMIT_SECONDS = 1.0
_MOST_FIRST_FAILURES = 20  # frames on which a plug-in may raise before it has done one


class Computing(RunStage[str]):
    """Computes the frames that lack an energy, without forces."""

    def __init__(self, context: RunContext, results: TaskResults[SinglePoint]) -> None:
        spec, probe = context.calculator.spec, context.calculator.probe
        assert spec is not None and probe is not None
        pool = context.pools.for_calculator(context.calculator, context.run.protocol)
        super().__init__(context, pool, "Computing")
        self._spec, self._probe, self._records = spec, probe, results.records
        self._batch_atoms = probe.batch_atoms and (pool.resources.batch_atoms or probe.batch_atoms)
        self._next_commit = 0.0
        self._raised: list[str] = []
        self._has_worked = self.has_succeeded = any(
            point.energy is not None for point in self._records.values()
        )

    def __call__(self, keys: list[str], total: int) -> None:
        wanted = [key for key in keys if key not in self._records or self._records[key].raised]
        if not wanted:
            return
        self.run.add_versions(self._probe.versions | {"device": self._probe.devices[0]})
        self.pool.resize(self._probe.memory_bytes, self._probe.devices)
        self.context.progress.start(self.title, total, total - len(wanted))
        size = min(self._job_size(wanted), math.ceil(len(wanted) / self._workers()))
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

    def _workers(self) -> int:
        return max(1, self.pool.backend.capacity())

    def _job_size(self, keys: Sequence[str]) -> int:
        if traits(self._spec.engine).expensive_forces or self._spec.renewal == "process":
            return 1
        return _BATCHES_IN_A_JOB * self.suspects(keys) if self._batch_atoms else _FRAMES_IN_A_JOB

    def suspects(self, keys: Sequence[str]) -> int:
        return first_batch((self.run.conformers[key].start for key in keys), self._batch_atoms)

    def job(self, keys: Sequence[str]) -> Job:
        arguments = self._spec, [self.run.conformers[key].start for key in keys], self._batch_atoms
        return Job(jobs.compute, arguments, traits(self._spec.engine).timeout)

    def take(self, keys: Sequence[str], batch: list[jobs.Computed]) -> None:
        for place, point, log in batch:
            if not self.mark_finished(key := keys[place]):
                continue
            if point.failure:
                self.context.log.write(f"{self.title}, {key}: {point.failure}", log)
            self._has_worked |= point.energy is not None
            self._records[key] = point
            if point.raised and not self._has_worked:
                self._count_first_failure(key, point)

    def _count_first_failure(self, key: str, point: SinglePoint) -> None:
        """Stop the run, and keep nothing of it, if a plug-in raises on every frame."""
        self._raised.append(key)
        if len(self._raised) >= min(_MOST_FIRST_FAILURES, len(self.run.conformers)):
            for each in self._raised:
                del self._records[each]
            raise InputError(
                f"{self._spec.name} failed on each of the first {len(self._raised)} frames, so the "
                f"run was stopped: {point.failure}. See {self.context.log.path}."
            )
