"""The user's files that this process, or a plug-in's own interpreter, has opened."""

from __future__ import annotations

import contextlib
import importlib.util
import os
import re
import sys
import sysconfig
import tempfile
from collections.abc import Iterable
from pathlib import Path
from typing import Any

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/run/", "/usr/share/", "/usr/lib/")
_INSTALLED = re.compile(r"/(site|dist)-packages/|\.(egg|dist)-info/")
_IMPORT = re.compile(r"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", re.MULTILINE)
_WRITING = os.O_WRONLY | os.O_RDWR

read: dict[str, object] = {}  # maps a path to its `stamp` when it was last opened
read_elsewhere: dict[str, object] = {}  # the same, as a plug-in's own interpreter reports it
written: set[str] = set()


def watch() -> None:
    """From now on, record each of the user's files that this process opens or imports."""
    package = Path(__file__).parents[1]
    folders = [package, package.with_name("calculators"), sysconfig.get_path("stdlib")]
    ignored = (*_SYSTEM, *(f"{folder}/" for folder in (*folders, tempfile.gettempdir())))

    def on_audit_event(event: str, arguments: tuple[Any, ...]) -> None:
        if event != "open" or isinstance(arguments[0], int):
            return
        with contextlib.suppress(OSError, ValueError):
            path = os.path.abspath(os.fsdecode(arguments[0]))  # noqa: PTH100 (this must be quick)
            if path.startswith(ignored) or _INSTALLED.search(path):
                return
            if "/__pycache__/" in path:
                path = importlib.util.source_from_cache(path) if path.endswith(".pyc") else ""
                add(path)
            elif arguments[2] & _WRITING:  # a log or a cache, which changes by itself
                written.add(path)
            else:
                add(path)

    sys.addaudithook(on_audit_event)


def add(path: str) -> None:
    """Record that the plug-in has read a file."""
    if Path(path).is_file():
        read[path] = stamp(path)


def stamp(path: str) -> object:
    """Return the size, modification time and inode, which show whether a file has changed."""
    status = Path(path).stat()
    return status.st_size, status.st_mtime_ns, status.st_ino


def imported_modules(modules: Iterable[str]) -> set[str]:
    """Return the top-level names of these modules, and of those that the user's code imports."""
    names = list(modules)
    for path in [path for path in list(read) if path.endswith(".py")]:
        with contextlib.suppress(OSError):
            for one, several in _IMPORT.findall(Path(path).read_text("utf-8", "replace")):
                names += [one, *several.replace(",", " ").split()]
    return {name.partition(".")[0] for name in names} - {"optbench"}
