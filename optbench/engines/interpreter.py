"""A plug-in that runs under its card's `python`, in a child process that `hosted` serves.

The two talk over a socket of their own, so nothing that a library prints can corrupt a message.
The child stays in its worker's process group, so a time-out or a fault ends both.
"""

from __future__ import annotations

import contextlib
import multiprocessing
import os
import signal
import subprocess
import weakref
from collections.abc import Sequence
from dataclasses import replace
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from optbench.conformer import Geometry
from optbench.engines import cuda, exchange, opened
from optbench.engines.base import EngineSpec, Failure, Hardware, Renewal, Result
from optbench.engines.guard import Wrapper
from optbench.errors import InputError, MachineError

_TOO_OLD = 39  # the exit status of a Python before 3.9
_EXIT_SECONDS = 5.0  # that a process may take to end after it has closed its connection
# Only the package is taken from optbench's folder, and never the packages that lie beside it.
_START = f"""
import os, sys
if sys.version_info < (3, 9):
    sys.exit({_TOO_OLD})
sys.path[:] = filter(None, sys.path)
from importlib import util
from multiprocessing.connection import Connection
descriptor, package = int(sys.argv.pop()), util.spec_from_file_location("optbench", sys.argv.pop())
os.set_inheritable(descriptor, False)
connection = Connection(descriptor)
try:
    import numpy, ase
    sys.modules["optbench"] = util.module_from_spec(package)
    package.loader.exec_module(sys.modules["optbench"])
    from optbench.engines.hosted import serve
except Exception as error:
    connection.send(("lacking", type(error).__name__ + ": " + str(error), None))
else:
    serve(connection)
"""

_engines: weakref.WeakSet[HostedEngine] = weakref.WeakSet()
_uses_device: dict[str, bool] = {}


class Interpreter:
    """A running child process, which ends when this object is closed or dropped."""

    def __init__(self, spec: EngineSpec) -> None:
        assert spec.python is not None
        self._name, self._python = spec.name, spec.python
        self.versions: dict[str, str] | None = None  # valid until the plug-in opens another file
        self._connection, child_end = multiprocessing.Pipe()
        package = Path(__file__).parents[1] / "__init__.py"
        try:
            with child_end:
                self._child = subprocess.Popen(
                    [str(spec.python), "-u", "-c", _START, str(package), str(child_end.fileno())],
                    stdin=subprocess.DEVNULL,
                    pass_fds=[child_end.fileno()],
                    env=environment_of(spec.python),
                )
        except (BlockingIOError, MemoryError) as error:
            raise MachineError(f"cannot start {spec.python}: {error}") from error
        except OSError as error:
            raise self._refusal(f"cannot be run ({error.strerror})") from error
        self.close = weakref.finalize(self, _end, self._child, self._connection)
        try:
            self._exchange(None)
        except MachineError as error:
            if (status := self._child.returncode) < 0:
                raise
            old = status == _TOO_OLD
            why = "is older than Python 3.9" if old else f"exited at once with status {status}"
            raise self._refusal(why) from error

    def _refusal(self, why: str) -> InputError:
        return InputError(
            f"The interpreter of {self._name}, {self._python}, {why}. It must be Python 3.9 or "
            "later, with NumPy and ASE installed."
        )

    def call(self, method: str, *arguments: Any) -> Any:
        """Call a method of `hosted._Host`, and return its value or raise its error."""
        return self._exchange((method, arguments))

    def _exchange(self, request: object) -> Any:
        try:
            if request is not None:
                exchange.send(self._connection, request)
            kind, value, files = self._connection.recv()
        except (EOFError, OSError) as error:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._child.wait(_EXIT_SECONDS)
            self.close()
            how = describe_exit(self._child.returncode)
            raise MachineError(f"the interpreter of {self._name} {how}") from error
        except BaseException:  # such as Ctrl-C; the next call must not get this call's answer
            self.close()
            raise
        if files is not None:
            opened.read_elsewhere.update(files[0])
            opened.written.update(files[1])
            self.versions = None
        if kind == "lacking":
            inherited = os.environ.get("PYTHONPATH")
            path = f" with the PYTHONPATH that it inherits, {inherited}" if inherited else ""
            raise self._refusal(f"cannot import what it needs ({value}){path}")
        if kind == "input":
            raise InputError(value)
        if kind == "fault":
            raise MachineError(*value)
        if kind == "type":
            raise TypeError(value)
        return value


def _end(child: subprocess.Popen[bytes], connection: Connection) -> None:
    connection.close()
    child.kill()
    child.wait()


def describe_exit(status: int) -> str:
    """Return how a process ended, such as "exited with status 1"."""
    if status >= 0:
        return f"exited with status {status}"
    hint = " (out of memory?)" if status == -signal.SIGKILL else ""
    return f"was ended by signal {-status}, {signal.strsignal(-status)}{hint}"


def environment_of(python: Path) -> dict[str, str]:
    """Return this process's environment variables, with the interpreter's programs on the path."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTHONHOME"}
    variables["PATH"] = os.pathsep.join([str(python.parent), *os.get_exec_path()])
    if (prefix := python.parent.parent).joinpath("conda-meta").is_dir():
        variables["CONDA_PREFIX"] = str(prefix)
    return variables


class HostedEngine(Wrapper):
    """An engine that passes each call to the `plugins.Plugin` in the plug-in's own interpreter."""

    def __init__(self, spec: EngineSpec, hardware: Hardware) -> None:
        self.spec, self._hardware = spec, hardware
        self._load()
        _engines.add(self)

    def _load(self) -> None:
        interpreter = Interpreter(self.spec)
        self.batch_atoms, self.energy_zero = interpreter.call(
            "load", replace(self.spec, python=None), self._hardware
        )
        self._interpreter = interpreter

    def call(self, method: str, *arguments: Any) -> Any:
        """Call the interpreter, having started it again if it crashed or was interrupted."""
        if not self._interpreter.close.alive:
            self._load()
        return self._interpreter.call(method, *arguments)

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        packed = [exchange.packed_geometry(geometry) for geometry in geometries]
        return [exchange.unpacked_answer(*each) for each in self.call("compute", packed, forces)]

    def reset(self) -> None:
        self.call("delegate", "reset")

    def renew(self, how: Renewal | None) -> None:
        self.call("delegate", "renew", how)

    def versions(self) -> dict[str, str]:
        """Return the versions under names that differ from those of the worker's own packages."""
        if (found := self._interpreter.versions) is None:
            found = self.call("versions")
            self._interpreter.versions = found
        return {f"{name} in its environment": version for name, version in found.items()}

    def memory_bytes(self, geometry: Geometry) -> int:
        return int(self.call("delegate", "memory_bytes", geometry))

    def least_memory_bytes(self, geometry: Geometry) -> int:
        return int(self.call("delegate", "least_memory_bytes", geometry))

    def relative_cost(self, geometry: Geometry) -> float:
        return float(self.call("delegate", "relative_cost", geometry))


def uses_device(spec: EngineSpec) -> bool:
    """Ask the plug-in's interpreter whether its factory can be given a GPU."""
    if (key := repr(spec)) not in _uses_device:
        _uses_device[key] = Interpreter(spec).call("uses_device", replace(spec, python=None))
    return _uses_device[key]


def gpu_state(spec: EngineSpec) -> tuple[bool, int | None, str]:
    """Return `cuda.gpu_state` of the process that holds a loaded engine."""
    for engine in _engines:
        if engine.spec == spec:
            in_use, room, tf32 = engine.call("gpu_state")
            return in_use, room, tf32
    return cuda.gpu_state()
