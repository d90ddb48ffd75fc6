"""This is the main loop of a sandbox, which runs jobs in turn and sends back what they yield."""

from __future__ import annotations

import contextlib
import faulthandler
import functools
import gc
import importlib
import json
import os
import sys
import time
import traceback
from collections.abc import Iterator
from dataclasses import replace
from importlib import metadata
from multiprocessing.connection import Connection
from typing import Any, cast

from optbench.engines import registry
from optbench.engines.base import EngineSpec, Hardware
from optbench.engines.guard import Guarded
from optbench.errors import InputError, MachineError
from optbench.files import sha256_of
from optbench.workers import parts

_HEARTBEAT_SECONDS = 0.1
_PATH_VARIABLE = "OPTBENCH_WORKER_PATH"  # passes `sys.path` on when a worker restarts itself


class EngineNotes(frozenset[str]):
    """The notes that an engine made since a job's last item. They precede the job's next item."""


_connection: Connection | None = None
_hardware = Hardware()
_loaded: tuple[EngineSpec, Hardware, Guarded] | None = None


def hardware() -> Hardware:
    """Return this worker's share of the machine."""
    return _hardware


@contextlib.contextmanager
def loading() -> Iterator[None]:
    """Suspend the job's time-out, which is meant for an engine's calls, during slow imports."""
    _send("loading")
    yield
    _send("heartbeat")


def engine_for(spec: EngineSpec) -> Guarded:
    """Return an engine with no state from earlier jobs. The latest engine stays loaded."""
    global _loaded
    if spec.live:  # this is the caller's process
        return cast(Guarded, spec.live.engine_for(spec))
    slow = registry.traits(spec.engine).slow_to_load
    share = replace(_hardware, memory_bytes=0) if slow else _hardware
    if _loaded is None or _loaded[:2] != (spec, share):
        if _loaded is not None and _loaded[0] != spec:
            parts.forget()
        _loaded = None
        with loading():
            engine = registry.create(spec, _hardware)
            check_file(spec)
    else:
        engine = _loaded[2]
    _loaded = spec, share, engine
    with loading() if spec.renewal == "factory" else contextlib.nullcontext():
        engine.renew(spec.renewal)
    return engine


def check_file(spec: EngineSpec) -> None:
    """Refuse a checkpoint or a plug-in's file that has changed since the command hashed it."""
    if spec.file and spec.sha256 and sha256_of(spec.file) != spec.sha256:
        raise _changed_error(spec, spec.file.name)


def _check_parts() -> None:
    """Raise `InputError` if the calculator's files or packages have changed since the preflight."""
    if _loaded is not None and (spec := _loaded[0]).parts:
        versions = {name: [version] for name, version in _loaded[2].versions().items()}
        own = parts.files() | _versions(tuple(spec.parts)) | versions
        if what := parts.changed(spec.parts, own):
            raise _changed_error(spec, what)


@functools.cache
def _versions(names: tuple[str, ...]) -> dict[str, list[str]]:
    found = {}
    for name in names:
        with contextlib.suppress(metadata.PackageNotFoundError, ValueError):
            found[name] = [metadata.version(name)]
    return found


def _changed_error(spec: EngineSpec, what: str) -> InputError:
    return InputError(
        f"{spec.name} is not what it was when this command began: {what} has changed, or differs "
        "between workers. What was stored is safe. Keep it the same everywhere, and run again."
    )


def _send(kind: str, value: Any = None) -> None:
    if _connection is not None:
        _connection.send((kind, value))


def _run(function: Any, arguments: tuple[Any, ...]) -> None:
    last_heartbeat = time.monotonic()
    for item in function(*arguments):
        if item is not None:
            _check_parts()
            if _loaded is not None and (notes := _loaded[2].notes):
                _send("item", EngineNotes(notes))
                notes.clear()
            _send("item", item)
        elif time.monotonic() - last_heartbeat > _HEARTBEAT_SECONDS:
            _send("heartbeat")
            last_heartbeat = time.monotonic()


def serve() -> None:
    """Run the jobs that the parent sends, until it closes the connection.

    The process's arguments are the connection's descriptor, and any modules to import at once.
    """
    global _connection, _hardware, _loaded
    descriptor, modules = int(sys.argv[1]), sys.argv[2:]
    faulthandler.enable()
    os.set_inheritable(descriptor, False)
    _connection = Connection(descriptor)
    sys.path[:] = json.loads(os.environ.pop(_PATH_VARIABLE, "null")) or _connection.recv()
    for name in modules:
        with contextlib.suppress(Exception):  # the job that needs it will report that
            importlib.import_module(name)
    gc.freeze()
    gc.enable()
    parts.watch()
    while True:
        try:
            _hardware, function, arguments = _connection.recv()
        except EOFError:
            return
        _send("heartbeat")
        try:
            _run(function, arguments)
        except InputError as error:
            _send("input", str(error))
        except MachineError as error:
            _send("fault", (str(error), error.log))
        except MemoryError:
            _send("fault", ("out of memory", traceback.format_exc()))
        except Exception as error:
            _send("fault", (f"{type(error).__name__}: {error}", traceback.format_exc()))
        else:
            _send("done")
        if _loaded is not None and _loaded[0].renewal == "process":
            _loaded = None  # this ends a plug-in's own interpreter
            os.set_inheritable(descriptor, True)
            os.execve(
                sys.executable, sys.orig_argv, os.environ | {_PATH_VARIABLE: json.dumps(sys.path)}
            )
