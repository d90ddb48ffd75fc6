"""The two passes over a labelled set: one to check it, and one to compute."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from optbench.accuracy.error_sums import ErrorSums
from optbench.conformer import Conformer, Geometry
from optbench.engines.base import EngineSpec
from optbench.engines.registry import traits
from optbench.errors import InputError, MachineError
from optbench.progress import Progress, say
from optbench.tasks.accuracy.jobs import Computed, compute
from optbench.tasks.accuracy.labels import is_labelled, no_labels_error
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import Stage

_CHUNK = 128  # conformers in a job
_MOST_EARLY_FAILURES = 20  # failures of a plug-in before its first answer


@dataclass(frozen=True)
class SetCounts:
    """The counts from a first pass over a set, which also finds bad records early."""

    n: int
    labelled: int
    forces: int
    largest: Geometry

    @classmethod
    def of(cls, items: Iterator[Any], name: str) -> SetCounts:
        n = labelled = forces = 0
        largest = None
        for n, item in enumerate(items, 1):
            if is_labelled(item):
                labelled += 1
                forces += item.forces is not None
                largest = max(largest or item.start, item.start, key=len)
            if n % 100_000 == 0:
                say(f"Checked {n:,} records of {name}.")
        if largest is None:
            raise no_labels_error(name)
        return cls(n, labelled, forces, largest)


class PredictionStage(Stage[Conformer]):
    """Runs the calculator on a set. Only a few jobs' conformers are in memory at a time."""

    def __init__(
        self, pool: Pool, progress: Progress, spec: EngineSpec, sums: ErrorSums, counts: SetCounts
    ) -> None:
        super().__init__(pool, spec.name, progress)
        self._spec, self._sums, self._counts = spec, sums, counts
        self._traits = traits(spec.engine)

    def run(self, conformers: Iterator[Any]) -> None:
        """Add up the errors on all conformers, or raise the calculator's error if all fail."""
        share = self._counts.labelled // (2 * self.pool.backend.capacity())
        alone = self._traits.expensive_forces or self._spec.renewal == "process"
        size = 1 if alone else max(1, min(_CHUNK, share))
        self.source = iter(lambda: [*itertools.islice(conformers, size)], [])
        self.finish()
        for conformer, fault in self.lost.items():
            self._sums.faults.add(conformer.id, str(fault))
        if self.lost and not self._sums.answered:
            raise MachineError(f"{self.title} gave no answer: {self._sums.faults.commonest()}")
        self._stop_if_unanswered()

    def job(self, keys: Sequence[Conformer]) -> Job:
        starts, forces = [conformer.start for conformer in keys], bool(self._counts.forces)
        arguments = self._spec, starts, self.pool.resources.batch_atoms, forces
        return Job(compute, arguments, self._traits.timeout)

    def take(self, keys: Sequence[Conformer], batch: list[Computed]) -> None:
        for place, answer, _ in batch:
            if self.mark_finished(keys[place]):
                self._sums.add(keys[place], answer)
        if self._traits.outside_code and self._sums.failures.count >= _MOST_EARLY_FAILURES:
            self._stop_if_unanswered()

    def name(self, key: Conformer) -> str:
        return key.id

    def _stop_if_unanswered(self) -> None:
        if not self._sums.answered:
            reason = self._sums.failures.commonest()
            raise InputError(f"{self.title} failed on every conformer: {reason}")
