"""The stage that takes each start to its terminal geometry with the calculator."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import Conformer, Floats
from optbench.geomopt import optimizers
from optbench.notices import notice
from optbench.progress import tell
from optbench.records import Protocol
from optbench.runs.plan import RunContext
from optbench.runs.stages import CalculatorStage
from optbench.tasks.relaxation import jobs
from optbench.tasks.relaxation.results import Relaxations
from optbench.workers.sandbox import Job

if TYPE_CHECKING:
    from optbench.geomopt.batch import Relaxed

_LONGEST_JOB = 1000  # conformers
_FEWEST_BATCHES = 4  # that a job's conformers fill, if there are enough for every worker


class Relaxing(CalculatorStage):
    """Relaxes conformers. A batched engine gets long jobs, and any other one conformer a job."""

    def __init__(self, context: RunContext, measure_more: jobs.MeasureEnd | None) -> None:
        super().__init__(context, "Relaxing")
        self._results = self.run.results(Relaxations)
        self._measure_more = measure_more
        self.on_relaxed: Callable[[str], None] = lambda key: None
        self.has_succeeded = self._results.is_begun
        self._protocol = self.run.protocol
        self._keep_paths = context.plan.keep_paths
        # A plug-in's first failures are held back until it shows that it can work at all.
        self._held: list[tuple[str, Relaxed]] | None = None
        if self.traits.outside_code and not self.has_succeeded:
            self._held = []

    def wanted(self, keys: list[str]) -> list[str]:
        """Return the conformers that have yet to be relaxed, or to have their path kept.

        Where outside code raised an error, its cause may have passed, so that is forgotten.
        """
        for key in keys:
            self._results.forget_if_raised(key)
        done = self._results.records
        kept = self.context.paths.keys(self.run.job_id) if self._keep_paths else done.keys()
        return [key for key in keys if key not in done or not (key in kept or done[key].failure)]

    def begin(self, keys: list[str], total: int) -> None:
        """Queue conformers, in this order: what is left of `total`."""
        self.prepare(len(keys), total)
        self._keep_arithmetic()
        # The batch drains at the end of each job, so jobs are long. They come in rounds of one for
        # each worker, and ever shorter, so that the workers end together.
        while keys and self.batch_atoms:
            share = math.ceil(len(keys) / self.n_workers)
            least = _FEWEST_BATCHES * self.n_in_flight(keys)
            size = share if share < 2 * least else max(least, min(share // 2, _LONGEST_JOB))
            this_round, keys = keys[: size * self.n_workers], keys[size * self.n_workers :]
            for first in range(0, len(this_round), size):
                self.submit(*this_round[first : first + size])
        for key in keys:
            self.submit(key)

    def _keep_arithmetic(self) -> None:
        """Step with PyTorch's own L-BFGS if that began this run, or made its baseline.

        The compiled `TorchLBFGS` rounds differently, which can change where a chaotic path ends.
        """
        name, baseline = self._protocol.optimizer, self.context.plan.baseline
        if name != "TorchLBFGS" or not optimizers.is_compiled(self._protocol):
            return
        versions = baseline.versions if baseline else self.run.entry["versions"]
        if name in versions or not (baseline or self.has_succeeded):
            self.run.add_versions({name: optimizers.COMPILED})
        else:
            options = {**self._protocol.options, optimizers.COMPILED: False}
            self._protocol = replace(self._protocol, options=options)

    def job(self, keys: Sequence[str]) -> Job:
        return self.calculator_job(jobs.relax, *self.arguments(keys), self._measure_more)

    def arguments(self, keys: Sequence[str]) -> tuple[Protocol, list[Conformer], int, bool]:
        """Return what a job needs to relax some conformers."""
        conformers = [self.run.conformers[key] for key in keys]
        return self._protocol, conformers, self.batch_atoms, self._keep_paths

    def take(self, keys: Sequence[str], done: Relaxed) -> None:
        key = keys[done.index]
        if not self.mark_finished(key):
            return
        if done.relaxation.failure:
            self.context.log.write(f"{self.title}, {key}: {done.relaxation.failure}", done.log)
        # In a batch, the conformers that a card rules out end first. They are no sign of a broken
        # plug-in.
        if self._held is None or not self.covers(key):
            self._store(key, done)
            return
        self._held.append((key, done))
        if done.relaxation.failure is None or done.relaxation.force_calls > 1:
            self.release_held()
        elif self.seems_broken(len(self._held)):
            raise self.broken_error(len(self._held), "conformers", done.relaxation.failure)

    def release_held(self) -> None:
        """Store the failures that were held back."""
        held, self._held = self._held or [], None
        for key, done in held:
            self._store(key, done)

    def _store(self, key: str, done: Relaxed) -> None:
        earlier = self._results.records.get(key)
        if earlier is None:
            self._results.records[key] = done.relaxation
            self.on_relaxed(key)
        elif not _same_end(earlier.positions, done.relaxation.positions):
            tell(notice("path-differs", id=key))
            return
        if done.path is not None:
            self.context.paths.add(self.run.job_id, key, *done.path)


def _same_end(one: Floats | None, other: Floats | None) -> bool:
    return one is not None and other is not None and np.allclose(one, other, rtol=0, atol=1e-3)
