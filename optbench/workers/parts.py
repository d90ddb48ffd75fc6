"""This module records what a plug-in depends on, so that a change to the plug-in is noticed.

Its "parts" are the user's files that the worker has read, each with a hash, and the packages that
it imports, each with a version. A file goes by its name, not its path, so that a folder can move.
A file has no entry until it is read, which may happen only for some molecules, so two lists of
parts are compared only on the names that both have.
"""

from __future__ import annotations

import contextlib
import importlib.util
import os
import re
import sys
import sysconfig
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from optbench.engines.importing import package_versions
from optbench.errors import InputError
from optbench.files import sha256_of

Parts = Mapping[str, list[str]]  # maps a name to a version, or to the hashes of files so named

_SYSTEM = ("/proc/", "/sys/", "/dev/", "/etc/", "/run/", "/usr/share/", "/usr/lib/")
_INSTALLED = re.compile(r"/(site|dist)-packages/|\.(egg|dist)-info/")
_IMPORT = re.compile(r"^\s*(?:from\s+(\w+)|import\s+([\w., ]+))", re.MULTILINE)
_WRITING = os.O_WRONLY | os.O_RDWR

_read: dict[str, object] = {}  # maps a path to its `_stamp` when it was last opened
_written: set[str] = set()
_hashes: dict[tuple[str, object], str] = {}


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
                _written.add(path)
            else:
                add(path)

    sys.addaudithook(on_audit_event)


def add(path: str) -> None:
    """Record that the plug-in has read a file."""
    if Path(path).is_file():
        _read[path] = _stamp(path)


def forget() -> None:
    """Forget the files that were read, before another calculator is loaded."""
    _read.clear()


def files() -> dict[str, list[str]]:
    """Return the hashes of the files, as they were when they were read."""
    found: dict[str, list[str]] = {}
    for path, stamp in list(_read.items()):
        if path not in _written and (path, stamp) not in _hashes:
            with contextlib.suppress(OSError, InputError):  # it was the code's own scratch file
                unchanged = _stamp(path) == stamp
                _hashes[path, stamp] = (
                    sha256_of(Path(path))[:16] if unchanged else os.urandom(8).hex()
                )
        if path not in _written and (path, stamp) in _hashes:
            name = "/".join(Path(path).parts[-2 if path.endswith("/__init__.py") else -1 :])
            found.setdefault(name, []).append(_hashes[path, stamp])
    return {name: sorted(set(hashes)) for name, hashes in found.items()}


def packages(modules: Iterable[str]) -> dict[str, list[str]]:
    """Return the versions of these modules' packages, and of those that the user's code imports."""
    names = list(modules)
    for path in [path for path in _read if path.endswith(".py")]:
        with contextlib.suppress(OSError):
            for one, several in _IMPORT.findall(Path(path).read_text("utf-8", "replace")):
                names += [one, *several.replace(",", " ").split()]
    top_levels = {name.partition(".")[0] for name in names} - {"optbench"}
    return {name: [version] for name, version in package_versions(top_levels).items()}


def changed(first: Parts, second: Parts) -> str | None:
    """Name a file or package that differs between two calculators, or return None."""
    for name in sorted(first.keys() & second.keys()):
        one, other = set(first[name]), set(second[name])
        if not (one <= other or other <= one):
            is_version = "." in first[name][0]
            return f"{name} ({first[name][0]} and {second[name][0]})" if is_version else name
    return None


def _stamp(path: str) -> object:
    """Return the size, modification time and inode, which show whether a file has changed."""
    status = Path(path).stat()
    return status.st_size, status.st_mtime_ns, status.st_ino
