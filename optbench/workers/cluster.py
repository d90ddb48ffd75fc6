"""This backend runs jobs on a Dask cluster. It needs no shared file system."""

from __future__ import annotations

import contextlib
import json
import logging
import pickle
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from typing import Any

from optbench import machine
from optbench.errors import InputError, MachineError
from optbench.progress import say
from optbench.version import VERSION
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
        try:
            self._client = self._connect()
            self._await_workers()
            self._check_workers(needs)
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
        target: dict[str, Any] = {"address": self._scheduler}
        if path.suffix == ".toml":
            from optbench.workers.queues import start_cluster

            target = {"address": self._resources.enter_context(start_cluster(path))}
        elif path.is_file():
            target = {"address": _address_in(path)}
        elif path.suffix == ".json" or ":" not in self._scheduler:
            raise InputError(
                f"There is no scheduler file {path}. Give the file that `dask scheduler "
                "--scheduler-file` writes, or an address such as tcp://host:8786."
            )
        try:
            client = distributed.Client(**target, timeout=_CONNECT_SECONDS, set_as_default=False)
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

    def _check_workers(self, needs: tuple[str, ...]) -> None:
        answers = self._call_scheduler(
            self._client.run, _remote_caller(), "missing_engine", needs, on_error="return"
        )
        problems = [f"  {worker}: {answer}" for worker, answer in answers.items() if answer]
        if problems:
            raise InputError(
                f"{len(problems)} of {len(answers)} workers cannot do this work. Give them the "
                "same optbench and oracle, choose another --oracle, or stop them:\n"
                + "\n".join(problems[:10])
            )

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
        """Return the cluster's number of threads, which changes as workers come and go."""
        if time.monotonic() - self._refreshed_at > _REFRESH_SECONDS:
            client = self._client
            answer = self._call_scheduler(
                lambda: client.sync(client.scheduler.ncores, callback_timeout=_CONNECT_SECONDS * 4)
            )
            if self._threads and not answer:
                say("The cluster has no workers left: waiting for one.")
            self._threads, self._refreshed_at = sum(answer.values()), time.monotonic()
        return self._threads

    def share(self) -> int:
        """Return the least memory that a worker has for one of its threads."""
        return min(self._thread_memories())

    def most_memory(self) -> int:
        """Return the most memory that a worker has for one of its threads."""
        return max(self._thread_memories())

    def _thread_memories(self) -> list[int]:
        """Return each worker's bytes for a thread, once there is a worker."""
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
        """Send a job. Its items come back together, when it ends."""
        ended: Future[None] = Future()

        def deliver(sent: Any) -> None:
            try:
                answer = sent.result()
                if isinstance(answer, str):  # an unsuitable worker joined after the first check
                    answer = [], MachineError(f"a worker {answer}")
                items, error = answer
            except BaseException as lost:  # Dask's CancelledError is not an Exception
                items, error = [], MachineError(f"the cluster lost the job ({type(lost).__name__})")
            with self._lock:
                self._futures.discard(sent)
            sent.release()
            for item in items:
                on_item(item)
            if error:
                ended.set_exception(error)
            else:
                ended.set_result(None)

        sent = self._call_scheduler(
            self._client.submit, _remote_caller(), "run", pickle.dumps(job), pure=False
        )
        with self._lock:
            self._futures.add(sent)
        sent.add_done_callback(deliver)
        return ended

    def close(self) -> None:
        """Disconnect. The scheduler then cancels our jobs, and their sandboxes end."""
        self._resources.close()


def _remote_caller(version: str = VERSION) -> Callable[[str, Any], Any]:
    """Return a function that calls `remote.<name>` on a Dask worker, or says why it cannot.

    It is pickled by value, so it also runs where optbench is missing or has another version.
    """

    def optbench_job(name: str, argument: Any) -> Any:
        try:
            from optbench.version import VERSION as installed
        except ImportError as error:
            return f"cannot import optbench ({error})"
        if installed != version:
            return f"has optbench {installed}, not {version}"
        from optbench.workers import remote

        return getattr(remote, name)(argument)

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
