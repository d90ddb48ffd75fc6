"""The inside of a sandbox: runs jobs one after another and streams what they yield."""

from __future__ import annotations

import contextlib
import faulthandler
import os
import sys
import time
import traceback
from collections.abc import Iterator
from multiprocessing.connection import Connection
from typing import Any

from optbench.engines import registry
from optbench.engines.base import Engine, EngineSpec, Hardware
from optbench.errors import InputError, MachineError

_BEAT_SECONDS = 0.1

_connection: Connection | None = None
_hardware = Hardware()
_loaded: tuple[EngineSpec, Hardware, Engine] | None = None


def hardware() -> Hardware:
    """Return this worker's share of the machine."""
    return _hardware


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Suspend the job's time-out, which is meant for an engine's calls, during slow imports."""
    _tell("loading")
    yield
    _tell("beat")


def engine_for(spec: EngineSpec) -> Engine:
    """Return an engine that remembers no earlier job. The last one is kept loaded."""
    global _loaded
    if _loaded is None or _loaded[:2] != (spec, _hardware):
        _loaded = None
        with loading():
            _loaded = spec, _hardware, registry.create(spec, _hardware)
    _loaded[2].reset()
    return _loaded[2]


def _tell(kind: str, value: Any = None) -> None:
    if _connection is not None:
        _connection.send((kind, value))


def _run(function: Any, arguments: tuple[Any, ...]) -> None:
    last_beat = time.monotonic()
    for item in function(*arguments):
        if item is not None:
            _tell("item", item)
        elif time.monotonic() - last_beat > _BEAT_SECONDS:
            _tell("beat")
            last_beat = time.monotonic()


def serve(descriptor: int) -> None:
    """Take jobs from the parent until it hangs up."""
    global _connection, _hardware
    faulthandler.enable()
    os.set_inheritable(descriptor, False)
    _connection = Connection(descriptor)
    sys.path[:] = _connection.recv()
    while True:
        try:
            _hardware, function, arguments = _connection.recv()
        except EOFError:
            return
        _tell("beat")
        try:
            _run(function, arguments)
        except InputError as error:
            _tell("input", str(error))
        except MachineError as error:
            _tell("fault", (str(error), error.log))
        except MemoryError:
            _tell("fault", ("out of memory", traceback.format_exc()))
        except Exception as error:
            _tell("fault", (f"{type(error).__name__}: {error}", traceback.format_exc()))
        else:
            _tell("done")
