"""The first stage of a run: from starts to terminal geometries."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import ConformerSet, Floats
from optbench.engines.base import GIB, EngineSpec
from optbench.errors import InputError, MachineError
from optbench.progress import say
from optbench.records import Protocol
from optbench.runs import tasks
from optbench.runs.stage import Desk, Stage, typical
from optbench.workers.pool import DFT_TIMEOUT, Fault, Item, Job, Pool

if TYPE_CHECKING:
    from optbench.relax.batch import Relaxed

_TIMEOUT = 600.0
_LONGEST_JOB = 1000  # conformers
_HOPELESS = 20  # conformers that a plug-in may fail at their starts before it has done one


def examine(
    pool: Pool, spec: EngineSpec, protocol: Protocol, data: ConformerSet, device: str
) -> tuple[tasks.Probe, tuple[str, ...]]:
    """Load a calculator and its optimizer in a worker; return what it says, and its devices."""
    sample = typical([conformer.start for conformer in data.conformers])
    try:
        (devices,) = pool.call(Job("prepare", tasks.prepare, (spec, protocol, device)))
        pool.resize(GIB // 2, devices)
        (probe,) = pool.call(Job("probe", tasks.probe, (spec, sample)))
    except MachineError as error:
        tail = "\n".join(error.log.splitlines()[-15:])
        raise MachineError(f"Cannot load {spec.name}: {error}\n{tail}".strip()) from error
    if spec.engine == "ase":
        with contextlib.suppress(MachineError):  # it need not know water
            for forces, tolerance in pool.call(Job("witness", tasks.witness, (spec,), _TIMEOUT, 1)):
                probe = replace(probe, witness=forces, witness_tolerance=tolerance)
    return probe, devices


class Relaxing(Stage):
    """A batched engine gets long jobs, whose batch it refills; any other, one conformer a job."""

    def __init__(
        self,
        desk: Desk,
        pool: Pool,
        spec: EngineSpec,
        probe: tasks.Probe,
        devices: tuple[str, ...],
        keep_paths: bool,
    ) -> None:
        super().__init__(desk, pool, "Relaxing")
        self.on_relaxed: Callable[[str], None] = lambda key: None
        self._spec = spec
        self._probe = probe
        self._devices = devices
        self._batch_atoms = probe.batch_atoms and (desk.resources.batch_atoms or probe.batch_atoms)
        self._keep_paths = keep_paths
        self._open: set[str] = set()
        # A plug-in's first failures are held back until it shows that it can work at all.
        self._held: list[tuple[str, Relaxed]] | None = None
        if spec.engine == "ase" and not self.ledger.relaxations:
            self._held = []

    def wanted(self, keys: list[str]) -> list[str]:
        """Return the conformers that have yet to be relaxed, or to have their path kept."""
        done = self.ledger.relaxations
        return [
            key
            for key in keys
            if key not in done
            or (
                self._keep_paths
                and not done[key].failure
                and not self.desk.paths.get(self.ledger.job_id, key)
            )
        ]

    def begin(self, keys: list[str], total: int) -> None:
        """Queue conformers, in this order: what is left of `total`."""
        self.ledger.add_versions(self._probe.versions | {"device": self._devices[0]})
        self.pool.resize(self._probe.memory_bytes, self._devices)
        self.desk.progress.start(self.title, total, total - len(keys))
        self._open.update(keys)
        if not self._batch_atoms:
            for key in keys:
                self._submit((key,))
            return
        workers = max(1, self.pool.workers)
        while keys:  # ever shorter jobs, so that the workers end together
            fair = math.ceil(len(keys) / workers)
            size = max(min(fair // 2, _LONGEST_JOB), min(fair, 2 * self._batch_size(keys)))
            self._submit(tuple(keys[:size]))
            keys = keys[size:]

    def _batch_size(self, keys: list[str]) -> int:
        atoms = 0
        for count, key in enumerate(keys):
            atoms += len(self.ledger.conformers[key].start)
            if atoms > self._batch_atoms:
                return max(1, count)
        return len(keys)

    def _submit(self, keys: tuple[str, ...]) -> None:
        conformers = [self.ledger.conformers[key] for key in keys]
        args = (self._spec, self.ledger.protocol, conformers, self._batch_atoms, self._keep_paths)
        timeout = DFT_TIMEOUT if self._spec.engine in ("psi4", "pyscf") else _TIMEOUT
        self.pool.submit(Job(keys, tasks.relax, args, timeout, 3 if len(keys) == 1 else 1))

    def _recover(self, fault: Fault) -> None:
        left = [key for key in fault.key if key in self._open]
        if len(fault.key) == 1:
            self._note_fault(fault.key[0], fault)
            if fault.final and left:
                self._open.remove(left[0])
                self.desk.progress.advance(self.title)
            return
        # One of those in the batch is to blame: they go on alone, and the rest together.
        self.desk.log.write(f"{self.title}: {fault.reason}; retrying one by one", fault.log)
        suspects = self._batch_size(left)
        for key in left[:suspects]:
            self._submit((key,))
        if left[suspects:]:
            self._submit(tuple(left[suspects:]))

    def _take(self, item: Item) -> None:
        done: Relaxed = item.value
        key = item.key[done.index]
        if key not in self._open:
            return
        self._open.remove(key)
        self.desk.progress.advance(self.title)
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

    def _has_results(self) -> bool:
        return bool(self.ledger.relaxations)


def _same_end(one: Floats | None, other: Floats | None) -> bool:
    return one is not None and other is not None and np.allclose(one, other, rtol=0, atol=1e-3)
