"""What runs inside a Dask worker: it passes each job to a sandbox of its own."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any

from optbench import machine
from optbench.engines import registry
from optbench.engines.base import Hardware
from optbench.errors import MachineError, OptbenchError
from optbench.version import VERSION
from optbench.workers.sandbox import Sandbox

_IDLE_SECONDS = 2.0
_idle: dict[Sandbox, threading.Timer] = {}
_lock = threading.Lock()


class Parcel:
    """A job, in a plain class so that Dask does not search its arguments for futures."""

    def __init__(
        self, version: str, function: Callable[..., Any], args: tuple[Any, ...], timeout: float
    ) -> None:
        self.version = version
        self.function = function
        self.args = args
        self.timeout = timeout


def unfit(version: str, engines: tuple[str, ...]) -> str | None:
    """Return why this worker cannot serve a client, if it cannot."""
    if version != VERSION:
        return f"has optbench {VERSION}, not {version}"
    for engine in engines:
        if advice := registry.missing(engine):
            return f"lacks {engine}. {advice}"
    return None


def run(parcel: Parcel) -> tuple[list[Any], OptbenchError | None]:
    """Return what a job yielded, and the error that ended it, if one did."""
    from distributed import get_worker

    if complaint := unfit(parcel.version, ()):  # it joined after the check at the start
        return [], MachineError(f"a worker {complaint}")
    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    memory = worker.memory_manager.memory_limit or machine.usable_memory()
    sandbox = _take(Hardware("cpu", 1, memory // worker.state.nthreads))
    items: list[Any] = []

    def cancelled() -> bool:
        closing = worker.status.name in ("closing", "closed")
        return closing or task is None or task.state == "cancelled"

    try:
        sandbox.run(parcel.function, parcel.args, parcel.timeout, items.append, cancelled)
    except OptbenchError as error:
        return items, error
    finally:
        _put_back(sandbox)
    return items, None


def _take(hardware: Hardware) -> Sandbox:
    with _lock:
        if not _idle:
            return Sandbox(hardware)
        sandbox, timer = _idle.popitem()
    timer.cancel()
    return sandbox


def _put_back(sandbox: Sandbox) -> None:
    """Keep a sandbox warm for the next job, but not on a worker that we no longer use."""

    def expire() -> None:
        with _lock:
            if _idle.get(sandbox) is not timer:
                return
            del _idle[sandbox]
        sandbox.close()

    timer = threading.Timer(_IDLE_SECONDS, expire)
    timer.daemon = True
    with _lock:
        _idle[sandbox] = timer
    timer.start()
