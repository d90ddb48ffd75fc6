"""A set of workers, local or on a cluster, and what their jobs send back."""

from __future__ import annotations

import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, Self

from optbench.engines.base import GIB, Hardware
from optbench.workers.resources import Resources, local_workers
from optbench.workers.sandbox import Job, Sandbox


class Backend(Protocol):
    """Somewhere that sandboxes run."""

    def capacity(self) -> int:
        """Return how many jobs can run at once. Raise `MachineError` if none ever will again."""

    def start(self, job: Job, on_item: Callable[[Any], None]) -> Future[None]:
        """Start a job. All its items are passed on before its future ends."""

    def close(self) -> None:
        """Stop all jobs and leave nothing behind."""


class LocalBackend:
    """Sandboxes on this machine, each minded by a thread."""

    def __init__(self, shares: list[Hardware], warm: list[Sandbox] | None = None) -> None:
        self.sandboxes = (warm or [])[: len(shares)]
        for surplus in (warm or [])[len(shares) :]:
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

    def start(self, job: Job, on_item: Callable[[Any], None]) -> Future[None]:
        def work() -> None:
            sandbox = self._idle.get()
            try:
                sandbox.run(job, on_item, self._closing.is_set)
            finally:
                self._idle.put(sandbox)

        return self._executor.submit(work)

    def release(self) -> list[Sandbox]:
        """Stop all jobs, and hand over the sandboxes."""
        self._closing.set()
        self._executor.shutdown(cancel_futures=True)
        return self.sandboxes

    def close(self) -> None:
        for sandbox in self.release():
            sandbox.close()


class Pool:
    """The cluster that `resources` names, whose workers must have the engines in `needs`, or else
    this machine. It starts as many jobs at once as it can. `Stage` gives it work."""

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

    def resize(self, memory_per_worker: int, devices: tuple[str, ...] = ("cpu",)) -> None:
        """Share this machine out anew, between jobs. A cluster's workers stay as they are.

        `devices` is as for `local_workers`.
        """
        if isinstance(self.backend, LocalBackend):
            warm = self.backend.release()
            shares = local_workers(self.resources, memory_per_worker, devices)
            self.backend = LocalBackend(shares, warm)
