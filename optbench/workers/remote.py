"""These functions run inside a Dask worker, which passes each job on to a sandbox."""

from __future__ import annotations

import pickle
import threading
from typing import Any

from optbench import machine
from optbench.engines import registry
from optbench.engines.base import Hardware
from optbench.errors import OptbenchError
from optbench.workers.sandbox import Sandbox

_IDLE_SECONDS = 2.0
_idle: dict[Sandbox, threading.Timer] = {}
_lock = threading.Lock()


def missing_engine(engines: tuple[str, ...]) -> str | None:
    """Say which of these engines this worker lacks, or return None if it has them all."""
    for engine in engines:
        if advice := registry.missing(engine):
            return f"lacks {engine}. {advice}"
    return None


def run(pickled: bytes) -> tuple[list[Any], OptbenchError | None]:
    """Return what a pickled job yielded, and the error that ended it, if one did."""
    from distributed import get_worker

    worker = get_worker()
    task = worker.state.tasks.get(worker.get_current_task())
    memory = worker.memory_manager.memory_limit or machine.usable_memory()
    sandbox = _take(Hardware("cpu", 1, memory // worker.state.nthreads, placed=True))
    items: list[Any] = []

    def cancelled() -> bool:
        closing = worker.status.name in ("closing", "closed")
        return closing or task is None or task.state == "cancelled"

    try:
        sandbox.run(pickle.loads(pickled), items.append, cancelled)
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
    """Keep a sandbox running for the next job, and close it if none comes soon."""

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
