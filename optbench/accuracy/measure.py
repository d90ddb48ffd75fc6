"""The two passes over a labelled set: one to check it, and one to compute."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from optbench.accuracy.error_sums import ErrorSums
from optbench.conformer import Conformer, Geometry
from optbench.engines.base import EngineSpec, Failure, Result, first_batch
from optbench.engines.registry import traits
from optbench.errors import InputError, MachineError
from optbench.progress import Progress, say
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import Stage
from optbench.workers.worker import engine_for

_CHUNK = 128  # conformers in a job
_MOST_EARLY_FAILURES = 20  # failures of a plug-in before its first answer


def is_labelled(item: object) -> bool:
    """Whether a record has an energy or forces."""
    return isinstance(item, Conformer) and (item.energy is not None or item.forces is not None)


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
            raise InputError(
                f"{name} has no energies or forces to compare with. If it has some without a unit, "
                "give --energy-unit; `optbench dataset build` computes them."
            )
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
        arguments = starts, self._spec, self.pool.resources.batch_atoms, forces
        return Job(predict, arguments, self._traits.timeout)

    def take(self, keys: Sequence[Conformer], item: tuple[int, Result | Failure]) -> None:
        index, answer = item
        if self.mark_finished(keys[index]):
            self._sums.add(keys[index], answer)
        if self._traits.outside_code and self._sums.failures.count >= _MOST_EARLY_FAILURES:
            self._stop_if_unanswered()

    def name(self, key: Conformer) -> str:
        return key.id

    def _stop_if_unanswered(self) -> None:
        if not self._sums.answered:
            reason = self._sums.failures.commonest()
            raise InputError(f"{self.title} failed on every conformer: {reason}")


def predict(
    geometries: Sequence[Geometry], spec: EngineSpec, batch_atoms: int | None, forces: bool = True
) -> Iterator[tuple[int, Result | Failure]]:
    """Yield a calculator's answers with their places. It computes in batches where it can."""
    first = 0
    while first < len(geometries):
        engine = engine_for(spec)  # so that it remembers no earlier molecule
        room = engine.batch_atoms if spec.renewal in (None, "reset") else 0
        count = first_batch(geometries[first:], room and (batch_atoms or room))
        yield from enumerate(engine.compute(geometries[first:][:count], forces=forces), first)
        first += count
