"""The first stage of a run: from starts to terminal geometries."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import Floats
from optbench.engines.base import EngineSpec, first_batch
from optbench.engines.registry import traits
from optbench.errors import InputError
from optbench.progress import say
from optbench.runs import tasks
from optbench.runs.desk import Desk, RunStage
from optbench.workers.pool import Pool
from optbench.workers.probe import Probe
from optbench.workers.sandbox import Job

if TYPE_CHECKING:
    from optbench.relax.batch import Relaxed

_LONGEST_JOB = 1000  # conformers
_HOPELESS = 20  # conformers that a plug-in may fail at their starts before it has done one


class Relaxing(RunStage[str]):
    """A batched engine gets long jobs, whose batch it refills; any other, one conformer a job."""

    def __init__(
        self, desk: Desk, pool: Pool, spec: EngineSpec, probe: Probe, keep_paths: bool
    ) -> None:
        super().__init__(desk, pool, "Relaxing")
        self.on_relaxed: Callable[[str], None] = lambda key: None
        self.proven = bool(self.ledger.relaxations)
        self._spec = spec
        self._probe = probe
        self._batch_atoms = probe.batch_atoms and (pool.resources.batch_atoms or probe.batch_atoms)
        self._keep_paths = keep_paths
        # A plug-in's first failures are held back until it shows that it can work at all.
        self._held: list[tuple[str, Relaxed]] | None = None
        if traits(spec.engine).outside_code and not self.proven:
            self._held = []

    def wanted(self, keys: list[str]) -> list[str]:
        """Return the conformers that have yet to be relaxed, or to have their path kept.

        Where outside code raised an error, its cause may have passed, so that is forgotten.
        """
        for key in keys:
            self.ledger.forget_if_raised(key)
        done = self.ledger.relaxations
        kept = self.desk.paths.keys(self.ledger.job_id) if self._keep_paths else done.keys()
        return [key for key in keys if key not in done or not (key in kept or done[key].failure)]

    def begin(self, keys: list[str], total: int) -> None:
        """Queue conformers, in this order: what is left of `total`."""
        self.ledger.add_versions(self._probe.versions | {"device": self._probe.devices[0]})
        self.pool.resize(self._probe.memory_bytes, self._probe.devices)
        self.desk.progress.start(self.title, total, total - len(keys))
        workers = max(1, self.pool.backend.capacity())
        while keys and self._batch_atoms:  # ever shorter jobs, so that the workers end together
            fair = math.ceil(len(keys) / workers)
            size = max(min(fair // 2, _LONGEST_JOB), min(fair, 2 * self.suspects(keys)))
            self.submit(*keys[:size])
            keys = keys[size:]
        for key in keys:
            self.submit(key)

    def suspects(self, keys: Sequence[str]) -> int:
        return first_batch((self.ledger.conformers[key].start for key in keys), self._batch_atoms)

    def job(self, keys: Sequence[str]) -> Job:
        conformers = [self.ledger.conformers[key] for key in keys]
        args = (self._spec, self.ledger.protocol, conformers, self._batch_atoms, self._keep_paths)
        return Job(tasks.relax, args, traits(self._spec.engine).timeout)

    def take(self, keys: Sequence[str], done: Relaxed) -> None:
        key = keys[done.index]
        if not self.settle(key):
            return
        if done.relaxation.failure:
            self.desk.log.write(f"{self.title}, {key}: {done.relaxation.failure}", done.log)
        if self._held is None:
            self._store(key, done)
            return
        self._held.append((key, done))
        if done.relaxation.failure is None or done.relaxation.force_calls > 1:
            self.release_held()
        elif len(self._held) >= min(_HOPELESS, len(self.ledger.conformers)):
            raise InputError(
                f"{self._spec.name} failed on each of the first {len(self._held)} conformers, so "
                f"the run was stopped: {done.relaxation.failure}. See {self.desk.log.path}."
            )

    def release_held(self) -> None:
        """Store the failures that were held back."""
        held, self._held = self._held or [], None
        for key, done in held:
            self._store(key, done)

    def _store(self, key: str, done: Relaxed) -> None:
        earlier = self.ledger.relaxations.get(key)
        if earlier is None:
            self.ledger.add_relaxation(key, done.relaxation)
            self.on_relaxed(key)
        elif not _same_end(earlier.positions, done.relaxation.positions):
            say(f"{key} now ends elsewhere than it did: for its path, run into another folder.")
            return
        if done.path is not None:
            self.desk.paths.add(self.ledger.job_id, key, *done.path)


def _same_end(one: Floats | None, other: Floats | None) -> bool:
    return one is not None and other is not None and np.allclose(one, other, rtol=0, atol=1e-3)
