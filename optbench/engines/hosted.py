"""The main loop of a plug-in's own interpreter, which answers `interpreter.Interpreter`.

optbench is not installed there: its modules are read from the folder of the calling process. This
module and all that it imports must therefore run on Python 3.9, with only NumPy and ASE.
"""

from __future__ import annotations

import contextlib
import faulthandler
import os
import platform
import signal
import sys
import traceback
from collections.abc import Sequence
from multiprocessing.connection import Connection
from typing import Any

from optbench.engines import cuda, exchange, factories, opened, plugins
from optbench.engines.base import EngineSpec, Hardware
from optbench.engines.guard import checked
from optbench.engines.importing import describe, package_versions
from optbench.errors import InputError, MachineError


class _Host:
    """The methods that the calling process may call, beside those of the plug-in's engine."""

    def uses_device(self, spec: EngineSpec) -> bool:
        return factories.uses_device(spec)

    def load(self, spec: EngineSpec, hardware: Hardware) -> tuple[int, str]:
        self._plugin = plugins.create(spec, hardware)
        self._module = "" if spec.file else str(spec.factory).partition(":")[0]
        if self._module in sys.modules and not self._module.startswith("optbench."):
            opened.add(getattr(sys.modules[self._module], "__file__", None) or "")
        return int(self._plugin.batch_atoms), str(self._plugin.energy_zero)

    def compute(self, packed: Sequence[Any], forces: bool) -> list[tuple[Any, ...]]:
        geometries = [exchange.unpacked_geometry(*each) for each in packed]
        answers = self._plugin.compute(geometries, forces=forces)
        return [
            exchange.packed_answer(checked(answer, geometries[place], forces))
            for place, answer in enumerate(answers)
        ]

    def versions(self) -> dict[str, str]:
        found = package_versions(opened.imported_modules([self._module, "numpy", "ase"]))
        found |= {str(name): str(version) for name, version in self._plugin.versions().items()}
        return found | {"python": platform.python_version()}

    def gpu_state(self) -> tuple[bool, int | None, str]:
        return cuda.gpu_state()

    def delegate(self, method: str, *arguments: Any) -> Any:
        return getattr(self._plugin, method)(*arguments)


def _answer(host: _Host, method: str, arguments: Sequence[Any]) -> tuple[str, Any]:
    try:
        return "value", getattr(host, method)(*arguments)
    except InputError as error:
        return "input", str(error)
    except MachineError as error:
        return "fault", (str(error), error.log)
    except TypeError as error:  # by which `renew` says that the calculator cannot be copied
        return "type", describe(error)
    except Exception as error:
        return "fault", (describe(error), traceback.format_exc())


def serve(connection: Connection) -> None:
    """Answer calls until the connection closes. Each answer lists the newly opened files."""
    faulthandler.enable()
    signal.signal(signal.SIGINT, lambda *_: None)  # the caller decides what Ctrl-C ends
    opened.watch()
    host, answer = _Host(), ("value", None)
    reported: tuple[dict[str, object], set[str]] = {}, set()
    with contextlib.suppress(EOFError, OSError):
        while True:
            files = None
            if (opened.read, opened.written) != reported:
                files = reported = dict(opened.read), set(opened.written)
            exchange.send(connection, (*answer, files))
            answer = _answer(host, *connection.recv())
    os._exit(0)  # without waiting for a library's threads
