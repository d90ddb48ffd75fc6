"""These functions run inside a Dask worker, which passes each job on to a sandbox.

The main process calls the public functions by name, with the Dask worker as the last argument.
"""

from __future__ import annotations

import contextlib
import os
import threading
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench import machine
from optbench.engines import registry
from optbench.engines.base import Hardware
from optbench.errors import OptbenchError
from optbench.workers import checkpoints
from optbench.workers.sandbox import Sandbox

GPU = "GPU"  # the Dask resource by which a worker declares its GPUs
_IDLE_SECONDS = 2.0
_idle: dict[Sandbox, threading.Timer] = {}
_gpu_jobs: Counter[int] = Counter()  # the number of running jobs, by the GPU's index
_lock = threading.Lock()


def missing_engine(engines: tuple[str, ...], worker: Any) -> str | None:
    """Name an engine that the worker lacks, or return None if all are installed."""
    for engine in engines:
        if advice := registry.missing(engine):
            return f"lacks {engine}. {advice}"
    return None


def has_checkpoint(sha256: str, worker: Any) -> bool:
    """Return whether a worker has been sent a checkpoint."""
    return (_checkpoint_folder(worker) / sha256).exists()


def keep_part(part: checkpoints.Part, worker: Any) -> bool | str:
    """Store part of a checkpoint. Return the result of `checkpoints.keep`, or an error message."""
    try:
        return checkpoints.keep(part, _checkpoint_folder(worker))
    except OSError as error:
        return f"cannot store the checkpoint ({error}). See Dask's --local-directory"


def _checkpoint_folder(worker: Any) -> Path:
    """Return the checkpoints' folder. Dask removes it with the worker's local directory."""
    return Path(worker.local_directory, "optbench-checkpoints")


def run(
    pickled: bytes, gpu_sharers: int, worker: Any
) -> tuple[list[Any], OptbenchError | None] | checkpoints.Lacking | str:
    """Run a pickled job. Return the items that it yielded, and its error or None.

    With `gpu_sharers` above 0, the job runs on a GPU that so many jobs share.
    """
    job, specs = checkpoints.loads(pickled, _checkpoint_folder(worker))
    if problem := missing_engine(tuple(spec.engine for spec in specs), worker):
        return problem
    for sha256 in (str(spec.sha256) for spec in specs):
        if not has_checkpoint(sha256, worker):
            return checkpoints.Lacking(worker.address, sha256)
    visible = os.environ.get("CUDA_VISIBLE_DEVICES")
    if gpu_sharers and visible and worker.state.total_resources[GPU] > len(visible.split(",")):
        return "declares more GPUs than its CUDA_VISIBLE_DEVICES lists"
    task = worker.state.tasks.get(worker.get_current_task())
    items: list[Any] = []

    def cancelled() -> bool:
        closing = worker.status.name in ("closing", "closed")
        return closing or task is None or task.state == "cancelled"

    with _hardware(worker, gpu_sharers) as hardware:
        sandbox = _take(hardware)
        try:
            sandbox.run(job, items.append, cancelled)
        except OptbenchError as error:
            return items, error
        finally:
            _put_back(sandbox)
    return items, None


@contextlib.contextmanager
def _hardware(worker: Any, gpu_sharers: int) -> Iterator[Hardware]:
    """Yield a thread's share of a worker, with the least busy GPU for a GPU job."""
    memory = worker.memory_manager.memory_limit or machine.usable_memory()
    share = Hardware("cpu", 1, memory // worker.state.nthreads, placed=True)
    if not gpu_sharers:
        yield share
        return
    with _lock:
        declared = range(max(1, int(worker.state.total_resources[GPU])))
        index = min(declared, key=_gpu_jobs.__getitem__)
        _gpu_jobs[index] += 1
    try:
        yield replace(share, device=f"cuda:{index}", sharers=gpu_sharers)
    finally:
        with _lock:
            _gpu_jobs[index] -= 1


def _take(hardware: Hardware) -> Sandbox:
    """Return the sandbox that was last used on this device, or else a new one."""
    with _lock:
        fitting = [each for each in _idle if each.hardware.device == hardware.device]
        if not fitting:
            return Sandbox(hardware)
        _idle.pop(fitting[-1]).cancel()
    fitting[-1].assign(hardware)
    return fitting[-1]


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
