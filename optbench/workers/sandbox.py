"""A sandbox is a child process in which a job can crash, hang or leave files without harm."""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import psutil

from optbench.engines import cuda
from optbench.engines.base import Hardware
from optbench.errors import InputError, MachineError

_LOADING_SECONDS = 1800.0  # for imports and weights, which a short time-out must not cut off
_LOG_BYTES = 20_000
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
# The imports make no garbage, and looking for it would take a tenth of their time.
_SERVE = "import gc; gc.disable(); from optbench.workers.worker import serve; serve()"
# The watchdog waits for its input to close, which happens however the parent ends, even by SIGKILL.
# It then kills the child's process group, and removes the scratch folder.
_WATCHDOG = """
trap '' INT TERM HUP
read -r group
read -r _
[ -z "$group" ] || kill -s KILL -- "-$group"
rm -rf -- "$1" || { sleep 1; rm -rf -- "$1"; }
"""


class Job(NamedTuple):
    """A call of a module-level generator function, with picklable arguments, in a sandbox.

    The function gets its engine from `engine_for`. What it yields goes to the main process, except
    for None, which is a heartbeat that only restarts the time-out.
    """

    function: Callable[..., Iterator[Any]]
    arguments: tuple[Any, ...]
    timeout: float  # seconds between two yields


class Sandbox:
    """A worker process with its own process group and scratch folder.

    The process starts on first use, and again after a fault. A sandbox is not thread-safe.
    """

    def __init__(self, hardware: Hardware) -> None:
        self.hardware = hardware
        self._child: subprocess.Popen[bytes] | None = None

    def assign(self, hardware: Hardware) -> None:
        """Give the sandbox other hardware. Another thread count or GPU restarts its process."""
        old, self.hardware = self.hardware, hardware
        if old.device != hardware.device or _environment(old) != _environment(hardware):
            self.close()

    def resident_bytes(self) -> int:
        """Return the memory that the child and its own children hold."""
        if self._child is None:
            return 0
        with contextlib.suppress(psutil.Error):
            child = psutil.Process(self._child.pid)
            return sum(each.memory_info().rss for each in (child, *child.children(recursive=True)))
        return 0

    def start_early(self, modules: Sequence[str]) -> None:
        """Start the process before it has a job, and have it import some modules meanwhile."""
        if self._child is None:
            with contextlib.suppress(OSError):  # its first job will meet the same, and report it
                self._start(modules)

    def run(self, job: Job, on_item: Callable[[Any], None], cancelled: Callable[[], bool]) -> None:
        """Run a job, passing on its items. Any fault is a `MachineError`."""
        if self._child is None:
            try:
                self._start()
            except OSError as error:
                raise MachineError(f"cannot start a worker: {error}") from error
        try:
            self._output.truncate(0)
            # The child sees one GPU, and some libraries refuse `cuda:0` for it.
            hardware = replace(self.hardware, device=self.hardware.device.partition(":")[0])
            self._connection.send((hardware, job.function, job.arguments))
            self._listen(job.timeout, on_item, cancelled)
        except (EOFError, OSError) as error:
            output = self._read_output()
            raise MachineError(_describe_exit(self.close()), output) from error
        except MachineError as error:
            error.log = f"{error.log}\n{self._read_output()}".strip()
            self.close()
            raise

    def _listen(
        self, timeout: float, on_item: Callable[[Any], None], cancelled: Callable[[], bool]
    ) -> None:
        limit, waited = _LOADING_SECONDS, 0.0
        while not cancelled():
            before = time.monotonic()
            if not self._connection.poll(0.1):
                waited += min(time.monotonic() - before, 1.0)  # time spent suspended is not a hang
                if waited > limit:
                    raise MachineError(f"timed out: no answer in {limit:g} s (see --timeout)")
                continue
            kind, value = self._connection.recv()
            limit, waited = (_LOADING_SECONDS if kind == "loading" else timeout), 0.0
            if kind == "item":
                on_item(value)
            elif kind == "input":
                raise InputError(value)
            elif kind == "fault":
                raise MachineError(*value)
            elif kind == "done":
                return
        raise MachineError("cancelled")

    def _start(self, modules: Sequence[str] = ()) -> None:
        scratch = tempfile.mkdtemp(prefix="optbench-")
        self._watchdog = subprocess.Popen(
            ["/bin/sh", "-c", _WATCHDOG, "optbench-watchdog", scratch],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
            bufsize=0,
        )
        self._output = Path(scratch, "output.log").open("a+b", buffering=0)  # noqa: SIM115
        self._connection, child_end = multiprocessing.Pipe()
        with child_end:
            self._child = subprocess.Popen(
                [sys.executable, "-P", "-u", "-c", _SERVE, str(child_end.fileno()), *modules],
                stdin=subprocess.DEVNULL,
                stdout=self._output,
                stderr=self._output,
                pass_fds=[child_end.fileno()],
                env=os.environ | _environment(self.hardware) | {"TMPDIR": scratch},
                start_new_session=True,
            )
        assert self._watchdog.stdin is not None
        self._watchdog.stdin.write(b"%d\n" % self._child.pid)
        self._connection.send(sys.path)

    def _read_output(self) -> str:
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - _LOG_BYTES))
        return self._output.read().decode(errors="replace")

    def close(self) -> int:
        """End the child and remove its scratch folder. Return its exit status."""
        child, self._child = self._child, None
        if child is None:
            return 0
        self._watchdog.communicate()
        child.kill()  # in case the watchdog was killed first
        self._connection.close()
        self._output.close()
        return child.wait()


def _environment(hardware: Hardware) -> dict[str, str]:
    threads = dict.fromkeys(_THREAD_VARIABLES, str(hardware.threads))
    return threads | (cuda.environment(hardware.device) if hardware.placed else {})


def _describe_exit(status: int) -> str:
    if status >= 0:
        return f"the worker exited with status {status}"
    hint = " (out of memory?)" if status == -signal.SIGKILL else ""
    return f"the worker was ended by signal {-status}, {signal.strsignal(-status)}{hint}"
