"""This backend runs jobs on a Dask cluster. It needs no shared file system."""

from __future__ import annotations

import contextlib
import copy
import json
import logging
import threading
import time
import uuid
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any

from optbench import machine
from optbench.errors import InputError, MachineError, OptbenchError
from optbench.notices import notice
from optbench.progress import say, tell
from optbench.version import VERSION
from optbench.workers import checkpoints
from optbench.workers.remote import GPU
from optbench.workers.sandbox import Job

_CONNECT_SECONDS = 15
_REFRESH_SECONDS = 2.0


class ClusterBackend:
    """Connects to an address or a scheduler file, or starts the cluster of a queue config."""

    def __init__(self, scheduler: str, needs: tuple[str, ...]) -> None:
        self._scheduler = scheduler
        self._resources = contextlib.ExitStack()
        self._futures: set[Any] = set()
        self._lock = threading.Lock()
        self._threads = 0
        self._refreshed_at = 0.0
        self._gpu_sharers = 0  # the jobs that share a GPU, or 0 for jobs on the CPU
        self._sender = ThreadPoolExecutor(1, "optbench-checkpoints")
        self._resources.callback(self._sender.shutdown, wait=False, cancel_futures=True)
        try:
            self._client = self._connect()
            self._await_workers()
            self.check_workers(
                needs, "Give them the same optbench and oracle, choose another --oracle"
            )
        except BaseException:
            self._resources.close()
            raise

    def _connect(self) -> Any:
        try:
            import distributed
        except ImportError as error:
            raise InputError(
                "--scheduler needs Dask. Run `pip install distributed dask-jobqueue`."
            ) from error
        # What goes wrong reaches the user as our own message, not as Dask's tracebacks.
        logging.getLogger("distributed").setLevel(logging.CRITICAL)
        logging.getLogger("distributed.client").setLevel(logging.CRITICAL + 1)
        path = Path(self._scheduler)
        address: Any = self._scheduler
        if path.suffix == ".toml":
            from optbench.workers.queues import start_cluster

            address = self._resources.enter_context(start_cluster(path))
        elif path.is_file():
            address = _address_in(path)
        elif path.suffix == ".json" or ":" not in self._scheduler:
            raise InputError(
                f"There is no scheduler file {path}. Give the file that `dask scheduler "
                "--scheduler-file` writes, or an address such as tcp://host:8786."
            )
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except Exception as error:
            raise InputError(
                f"Cannot reach the Dask scheduler {self._scheduler}: {error}. Check that it is "
                "running, its address, and Dask's TLS settings if it uses them."
            ) from error
        self._resources.callback(_close_quietly, client)
        return client

    def _await_workers(self) -> None:
        if not self.capacity():
            say(f"Waiting for a worker to join {self._client.scheduler.address}")
        while not self.capacity():
            time.sleep(0.2)

    def on_gpus(self, sharers: int) -> ClusterBackend:
        """Return a backend on the same connection, for the GPUs that workers declare."""
        gpus = copy.copy(self)
        gpus._gpu_sharers, gpus._threads, gpus._refreshed_at = sharers, 0, 0.0
        return gpus

    def check_workers(self, needs: tuple[str, ...], advice: str) -> None:
        """Raise an `InputError` that names the workers which lack this optbench or an engine."""
        answers = self._on_workers(None, "missing_engine", needs)
        problems = [f"  {worker}: {answer}" for worker, answer in answers.items() if answer]
        if problems:
            raise InputError(
                f"{len(problems)} of {len(answers)} workers cannot do this work. {advice}, or "
                "stop them:\n" + "\n".join(problems[:10])
            )

    def _on_workers(self, workers: list[str] | None, name: str, *arguments: Any) -> dict[str, Any]:
        """Call `remote.<name>` on some workers or all. Return each result or error by address."""
        answers: dict[str, Any] = self._call_scheduler(
            self._client.run, _remote_caller(), name, arguments, workers=workers, on_error="return"
        )
        return answers

    def _call_scheduler(self, method: Callable[..., Any], *args: Any, **options: Any) -> Any:
        try:
            if self._client.status != "running":
                raise ConnectionError
            return method(*args, **options)
        except Exception as error:
            raise MachineError(
                f"The Dask scheduler {self._scheduler} was lost. What was stored is safe: start "
                "it again, and run the same command to resume."
            ) from error

    def capacity(self) -> int:
        """Return how many jobs can run at once, which changes as workers come and go."""
        if time.monotonic() - self._refreshed_at > _REFRESH_SECONDS:
            threads = sum(map(self._jobs_at_once, self._workers()))
            if self._threads and not threads:
                tell(notice("no-workers-left", case="gpu" if self._gpu_sharers else "cpu"))
            self._threads, self._refreshed_at = threads, time.monotonic()
        return self._threads

    def _jobs_at_once(self, worker: dict[str, Any]) -> int:
        on_gpus = int(worker["resources"].get(GPU, 0) * self._gpu_sharers)
        return int(min(worker["nthreads"], on_gpus) if self._gpu_sharers else worker["nthreads"])

    def share(self) -> int:
        """Return the least memory that a worker has for one of its threads."""
        return min(self._thread_memories())

    def most_memory(self) -> int:
        """Return the most memory that a worker has for one of its threads."""
        return max(self._thread_memories())

    def _thread_memories(self) -> list[int]:
        """Wait for a worker, and return each worker's memory per thread in bytes."""
        while not (workers := self._workers()):
            time.sleep(0.2)
        return [
            (worker["memory_limit"] or machine.usable_memory()) // worker["nthreads"]
            for worker in workers
        ]

    def _workers(self) -> list[dict[str, Any]]:
        """Return what the scheduler knows of each worker."""
        client = self._client
        identity = self._call_scheduler(
            lambda: client.sync(client.scheduler.identity, callback_timeout=_CONNECT_SECONDS * 4)
        )
        return list(identity["workers"].values())

    def start(self, job: Job, on_item: Callable[[Any], None]) -> Future[None]:
        """Submit a job. All that it yields is passed to `on_item` when the job ends."""
        ended: Future[None] = Future()
        pickled, paths = checkpoints.dumps(job)

        def submit() -> None:
            sharers = self._gpu_sharers
            # A GPU's job also needs a thread, for which it must not queue behind DFT.
            options = {"resources": {GPU: 1 / sharers}, "priority": 1} if sharers else {}
            arguments = _remote_caller(), "run", (pickled, sharers)
            sent = self._call_scheduler(self._client.submit, *arguments, pure=False, **options)
            with self._lock:
                self._futures.add(sent)
            sent.add_done_callback(deliver)

        def supply(lacking: checkpoints.Lacking) -> None:
            try:
                self._send(paths[lacking.sha256], lacking)
                submit()
            except OptbenchError as error:
                ended.set_exception(error)

        def deliver(sent: Any) -> None:
            try:
                answer = sent.result()
            except BaseException as lost:  # Dask's CancelledError is not an Exception
                answer = [], MachineError(f"the cluster lost the job ({type(lost).__name__})")
            with self._lock:
                self._futures.discard(sent)
            sent.release()
            if isinstance(answer, checkpoints.Lacking):
                with contextlib.suppress(RuntimeError):  # the command is ending
                    self._sender.submit(supply, answer)
                return
            if isinstance(answer, str):  # an unsuitable worker joined after the first check
                answer = [], MachineError(f"a worker {answer}")
            items, error = answer
            for item in items:
                on_item(item)
            if error:
                ended.set_exception(error)
            else:
                ended.set_result(None)

        submit()
        return ended

    def _send(self, path: Path, lacking: checkpoints.Lacking) -> None:
        """Send a checkpoint to a worker, unless the worker already has the file or has left."""
        worker, sha256 = lacking
        if self._on_workers([worker], "has_checkpoint", sha256).get(worker) is not False:
            return
        for part in checkpoints.parts_of(path, sha256, uuid.uuid4().hex):
            answer = self._on_workers([worker], "keep_part", part).get(worker)
            if answer is False:
                raise InputError(
                    f"{path} has changed since this command began. What was stored is safe. Keep "
                    "it the same, and run again."
                )
            if answer is not True:
                why = answer if isinstance(answer, str) else f"was lost ({answer!r})"
                raise MachineError(f"the worker {worker} {why}")
        say(f"Sent {path.name} to {worker}.")

    def close(self) -> None:
        """Disconnect. The scheduler then cancels our jobs, and their sandboxes end."""
        self._resources.close()


def _remote_caller(version: str = VERSION) -> Callable[..., Any]:
    """Return a function that calls `remote.<name>` on a Dask worker, or says why it cannot.

    It is pickled by value, so it also runs where optbench is missing or has another version.
    """

    def optbench_job(name: str, arguments: tuple[Any, ...], dask_worker: Any = None) -> Any:
        try:
            from optbench.version import VERSION as installed
        except ImportError as error:
            return f"cannot import optbench ({error})"
        if installed != version:
            return f"has optbench {installed}, not {version}"
        from distributed import get_worker

        from optbench.workers import remote

        # Dask passes `dask_worker` to a call on every worker, but not to a task.
        return getattr(remote, name)(*arguments, dask_worker or get_worker())

    return optbench_job


def _close_quietly(client: Any) -> None:
    with contextlib.suppress(Exception):
        client.close(timeout=3)


def _address_in(path: Path) -> str:
    try:
        return str(json.loads(path.read_bytes())["address"])
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(
            f"{path} is not a scheduler file. Give the one that `dask scheduler --scheduler-file` "
            "writes."
        ) from error
