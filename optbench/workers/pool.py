"""Jobs over a set of workers, local or on a cluster, with bounded retries.

A job is a module-level generator function of plain data. It runs in a sandbox, where it gets its
engine from `worker.engine_for`. What it yields reaches the main process as an `Item`; None is a
heartbeat, which only restarts the time-out.
"""

from __future__ import annotations

import functools
import queue
import threading
from collections import deque
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, Protocol, Self

from optbench.engines.base import GIB, Hardware
from optbench.errors import InputError, MachineError
from optbench.workers.resources import Resources, local_workers
from optbench.workers.sandbox import Sandbox

DFT_TIMEOUT = 6 * 3600.0


@dataclass(frozen=True)
class Job:
    """One piece of work. `args` may be a function, asked afresh at each attempt, so that a retry
    can leave out what an earlier attempt delivered."""

    key: Hashable
    function: Callable[..., Iterator[Any]]
    args: tuple[Any, ...] | Callable[[], tuple[Any, ...]]
    timeout: float = DFT_TIMEOUT  # between two yields, unless the user chose another
    attempts: int = 3


@dataclass(frozen=True)
class Item:
    """Something that a job yielded."""

    key: Any
    value: Any


@dataclass(frozen=True)
class Done:
    """A job has ended well."""

    key: Any


@dataclass(frozen=True)
class Fault:
    """An attempt met a fault of the machine. Unless it is `final`, the job is tried again."""

    key: Any
    reason: str
    log: str
    final: bool


Event = Item | Done | Fault


class Backend(Protocol):
    """Somewhere that sandboxes run."""

    def capacity(self) -> int:
        """Return how many jobs can run at once. Raise `MachineError` if none ever will again."""

    def start(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        timeout: float,
        on_item: Callable[[Any], None],
    ) -> Future[None]:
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
            sandbox.hardware = share
            self._idle.put(sandbox)
        self._executor = ThreadPoolExecutor(len(shares), "optbench")
        self._closing = threading.Event()

    def capacity(self) -> int:
        return len(self.sandboxes)

    def start(
        self,
        function: Callable[..., Any],
        args: tuple[Any, ...],
        timeout: float,
        on_item: Callable[[Any], None],
    ) -> Future[None]:
        def work() -> None:
            sandbox = self._idle.get()
            try:
                sandbox.run(function, args, timeout, on_item, self._closing.is_set)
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
    """Runs jobs in the order given. All methods belong to the thread that made it.

    It uses the cluster that `resources` names, whose workers must have the engines in `needs`.
    """

    def __init__(
        self,
        resources: Resources,
        memory_per_worker: int = GIB // 2,
        *,
        needs: tuple[str, ...] = (),
    ) -> None:
        self._resources = resources
        self._waiting: deque[Job] = deque()
        self._running = 0
        self._inbox: queue.SimpleQueue[Item | tuple[Job, Future[None]]] = queue.SimpleQueue()
        self._backend: Backend
        if resources.scheduler:
            from optbench.workers.cluster import ClusterBackend

            self._backend = ClusterBackend(resources.scheduler, needs)
        else:
            self._backend = LocalBackend(local_workers(resources, memory_per_worker))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Stop all jobs and leave no process or scratch folder behind."""
        self._backend.close()

    @property
    def workers(self) -> int:
        """How many jobs run at once."""
        return self._backend.capacity()

    @property
    def busy(self) -> bool:
        """Whether any job has yet to end."""
        return bool(self._running or self._waiting)

    def resize(self, memory_per_worker: int, devices: tuple[str, ...] = ("cpu",)) -> None:
        """Share this machine out anew, between jobs. A cluster's workers stay as they are."""
        if isinstance(self._backend, LocalBackend):
            warm = self._backend.release()
            shares = local_workers(self._resources, memory_per_worker, devices)
            self._backend = LocalBackend(shares, warm)

    def submit(self, job: Job) -> None:
        """Queue a job. It starts during `poll` or `events`."""
        self._waiting.append(job)

    def call(self, job: Job) -> list[Any]:
        """Run one job on an idle pool and return its items; raise `MachineError` if it cannot."""
        self.submit(job)
        items = []
        for event in self.events():
            if isinstance(event, Item):
                items.append(event.value)
            elif isinstance(event, Fault):
                items.clear()
                if event.final:
                    raise MachineError(event.reason, event.log)
        return items

    def events(self) -> Iterator[Event]:
        """Yield events until no job is left. Jobs may be submitted meanwhile."""
        while self.busy:
            yield from self.poll(0.2)

    def poll(self, seconds: float) -> list[Event]:
        """Return what has happened, waiting that long for the first event.

        An `InputError` in a job is raised here.
        """
        window = 2 * self._backend.capacity()  # so that a worker never waits for this thread
        while self._waiting and self._running < window:
            self._start(self._waiting.popleft())
        events: list[Event] = []
        try:
            while True:
                news = self._inbox.get(timeout=0 if events else seconds)
                events.append(news if isinstance(news, Item) else self._end(*news))
        except queue.Empty:
            return events

    def _start(self, job: Job) -> None:
        future = self._backend.start(
            job.function,
            job.args() if callable(job.args) else job.args,
            self._resources.timeout or job.timeout,
            lambda value: self._inbox.put(Item(job.key, value)),
        )
        self._running += 1
        future.add_done_callback(functools.partial(self._post, job))

    def _post(self, job: Job, future: Future[None]) -> None:
        self._inbox.put((job, future))

    def _end(self, job: Job, future: Future[None]) -> Done | Fault:
        self._running -= 1
        error = future.exception()
        if error is None:
            return Done(job.key)
        if isinstance(error, InputError):
            raise error
        if job.attempts > 1:
            self._waiting.appendleft(replace(job, attempts=job.attempts - 1))
        return Fault(job.key, str(error), getattr(error, "log", ""), final=job.attempts <= 1)
