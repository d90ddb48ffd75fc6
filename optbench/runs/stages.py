"""The base classes of a run's stages."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from optbench.engines.base import first_batch
from optbench.engines.guard import refusal_of
from optbench.engines.registry import traits
from optbench.errors import InputError, MachineError
from optbench.runs.plan import RunContext
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import Key, Stage

_MOST_FIRST_FAILURES = 20  # on which a plug-in may fail before it has done one


class RunStage(Stage[Key]):
    """A stage that stores its results and faults with a run. Its `name` gives a conformer's id."""

    #: Whether its engine is the oracle, whose notes are kept apart from the calculator's.
    uses_oracle = False

    def __init__(self, context: RunContext, pool: Pool, verb: str) -> None:
        title = f"{verb} {context.run.calculator.name}"
        super().__init__(pool, title, context.progress, context.log)
        self.context, self.run = context, context.run

    def commit(self) -> None:
        self.run.store.commit()

    def add_notes(self, key: Key, notes: Iterable[str]) -> None:
        name, notes = self.name(key), set(notes)
        if notes and name in self.run.conformers:
            stored = self.run.oracle_notes if self.uses_oracle else self.run.calculator_notes
            stored[name] = sorted(notes.union(stored.get(name, ())))
        super().add_notes(key, notes)

    def summarize_notes(self) -> None:
        """Leave the counts to the run's warnings."""

    def give_up(self, key: Key, fault: MachineError) -> None:
        self.run.faults[self.name(key)] = str(fault)
        super().give_up(key, fault)


class CalculatorStage(RunStage[str]):
    """A stage on the calculator's own pool. `batch_atoms` is 0 if it takes no batches."""

    def __init__(self, context: RunContext, verb: str) -> None:
        spec, probe = context.calculator.spec, context.calculator.probe
        assert spec is not None and probe is not None
        pool = context.pools.for_calculator(context.calculator, context.run.protocol)
        super().__init__(context, pool, verb)
        self.spec, self.traits, self._probe = spec, traits(spec.engine), probe
        self.batch_atoms = probe.batch_atoms and (pool.resources.batch_atoms or probe.batch_atoms)

    def prepare(self, n_left: int, total: int) -> None:
        """Store the calculator's libraries and device, size the pool, and show the progress."""
        where = {"device": self._probe.devices[0], "processor": self._probe.processor}
        self.run.add_versions(self._probe.versions | where)
        self.size_pool()
        self.context.progress.start(self.title, total, total - n_left)

    def size_pool(self) -> None:
        """Give the pool as many workers as the calculator's memory and devices allow."""
        self.pool.resize(self._probe.memory_bytes, self._probe.devices)

    @property
    def n_workers(self) -> int:
        """The number of jobs that can run at once."""
        return max(1, self.pool.backend.capacity())

    def n_in_flight(self, keys: Sequence[str]) -> int:
        return first_batch((self.run.conformers[key].start for key in keys), self.batch_atoms)

    def calculator_job(self, function: Callable[..., Any], *arguments: Any) -> Job:
        """Return the job `function(spec, *arguments)`, with the calculator's time-out."""
        return Job(function, (self.spec, *arguments), self.traits.timeout)

    def covers(self, key: str) -> bool:
        """Return whether the calculator's card allows a conformer."""
        return refusal_of(self.spec, self.run.conformers[key].start) is None

    def seems_broken(self, n_failures: int) -> bool:
        """Return whether so many failures, before any success, should stop the run."""
        return n_failures >= min(_MOST_FIRST_FAILURES, self._n_covered)

    def broken_error(self, n_failures: int, units: str, reason: str | None) -> InputError:
        """Return the error that stops the run of a plug-in that `seems_broken`."""
        return InputError(
            f"{self.spec.name} failed on each of the first {n_failures} {units}, so the run was "
            f"stopped: {reason}. See {self.context.log.path}."
        )

    @functools.cached_property
    def _n_covered(self) -> int:
        return sum(map(self.covers, self.run.conformers))
