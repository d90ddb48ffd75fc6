"""A pool is a set of workers, on this machine or on a cluster, to which jobs are sent."""

from __future__ import annotations

import copy
import queue
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING, Any, Protocol, Self, cast

from optbench import machine
from optbench.engines.base import GIB, Hardware
from optbench.workers.resources import Resources, local_workers
from optbench.workers.sandbox import Job, Sandbox

if TYPE_CHECKING:
    from optbench.workers.cluster import ClusterBackend


class Backend(Protocol):
    """A backend runs jobs in sandboxes, on this machine or on a cluster."""

    def capacity(self) -> int:
        """Return how many jobs can run at once. Raise `MachineError` if the cluster is lost."""

    def share(self) -> int:
        """Return the bytes of memory that every job may use."""

    def most_memory(self) -> int:
        """Return the most bytes of memory that a job could be given."""

    def start(self, job: Job, on_item: Callable[[Any], None]) -> Future[None]:
        """Start a job. All its items are passed on before its future ends."""

    def close(self) -> None:
        """Stop all jobs and leave nothing behind."""


class LocalBackend:
    """Runs sandboxes on this machine, with a thread for each that waits for its results."""

    def __init__(self, shares: list[Hardware], reusable: list[Sandbox] | None = None) -> None:
        self.sandboxes = (reusable or [])[: len(shares)]
        for surplus in (reusable or [])[len(shares) :]:
            surplus.close()
        self.sandboxes += [Sandbox(share) for share in shares[len(self.sandboxes) :]]
        self._idle: queue.LifoQueue[Sandbox] = queue.LifoQueue()
        for sandbox, share in reversed(list(zip(self.sandboxes, shares, strict=True))):
            sandbox.assign(share)
            self._idle.put(sandbox)
        self._executor = ThreadPoolExecutor(len(shares), "optbench")
        self._closing = threading.Event()

    def capacity(self) -> int:
        return len(self.sandboxes)

    def share(self) -> int:
        return self.sandboxes[0].hardware.memory_bytes

    def most_memory(self) -> int:
        """Return the free memory plus the memory that the idle workers hold."""
        return machine.usable_memory() + sum(each.resident_bytes() for each in self.sandboxes)

    def start(self, job: Job, on_item: Callable[[Any], None]) -> Future[None]:
        def work() -> None:
            sandbox = self._idle.get()
            try:
                sandbox.run(job, on_item, self._closing.is_set)
            finally:
                self._idle.put(sandbox)

        return self._executor.submit(work)

    def release(self) -> list[Sandbox]:
        """Stop all jobs, and return the sandboxes for another backend to reuse."""
        self._closing.set()
        self._executor.shutdown(cancel_futures=True)
        return self.sandboxes

    def close(self) -> None:
        for sandbox in self.release():
            sandbox.close()


class Pool:
    """The workers that a `Stage` sends its jobs to.

    They are those of the cluster that `resources` names, or else processes on this machine.
    A cluster's workers must all have the engines in `needs`.
    """

    def __init__(self, resources: Resources, *, needs: tuple[str, ...] = ()) -> None:
        self.resources = resources
        self.backend: Backend
        if resources.scheduler:
            from optbench.workers.cluster import ClusterBackend

            self.backend = ClusterBackend(resources.scheduler, needs)
        else:
            self.backend = LocalBackend(local_workers(resources, GIB // 2, ()))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.backend.close()

    def on_gpus(self, sharers: int) -> Pool:
        """Return a cluster's GPUs as a pool. Each GPU runs `sharers` jobs at a time."""
        gpus = copy.copy(self)
        gpus.backend = cast("ClusterBackend", self.backend).on_gpus(sharers)
        return gpus

    def require(self, engine: str) -> None:
        """Raise an `InputError` unless all of a cluster's workers have an engine."""
        cast("ClusterBackend", self.backend).check_workers((engine,), "Install it there")

    def start_early(self, most: int, modules: Sequence[str]) -> None:
        """Start up to `most` of this machine's workers side by side. Call it between jobs."""
        if isinstance(self.backend, LocalBackend):
            for sandbox in self.backend.sandboxes[:most]:
                sandbox.start_early(modules)

    def resize(self, memory_per_worker: int, devices: tuple[str, ...] = ("cpu",)) -> None:
        """Divide this machine's cores and memory among workers anew. Call it between jobs.

        `memory_per_worker` is in bytes, and `devices` is as for `local_workers`. A cluster's
        workers stay as they are.
        """
        if isinstance(self.backend, LocalBackend):
            reusable = self.backend.release()
            shares = local_workers(self.resources, memory_per_worker, devices)
            self.backend = LocalBackend(shares, reusable)
