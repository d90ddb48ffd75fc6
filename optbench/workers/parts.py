"""This module records what a plug-in depends on, so that a change to the plug-in is noticed.

Its "parts" are the user's files that the worker has read, each with a hash, and the packages that
it imports, each with a version. A file goes by its name, not its path, so that a folder can move.
A file has no entry until it is read, which may happen only for some molecules, so two lists of
parts are compared only on the names that both have.
"""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable, Mapping
from pathlib import Path

from optbench.engines import opened
from optbench.engines.importing import package_versions
from optbench.engines.opened import add as add
from optbench.engines.opened import watch as watch
from optbench.errors import InputError
from optbench.files import sha256_of

Parts = Mapping[str, list[str]]  # maps a name to a version, or to the hashes of files so named

_hashes: dict[tuple[str, object], str] = {}


def forget() -> None:
    """Forget the files that were read, before another calculator is loaded."""
    opened.read.clear()
    opened.read_elsewhere.clear()


def files() -> dict[str, list[str]]:
    """Return the hashes of the files, as they were when they were read."""
    found: dict[str, list[str]] = {}
    for path, stamp in (opened.read | opened.read_elsewhere).items():
        if path not in opened.written and (path, stamp) not in _hashes:
            with contextlib.suppress(OSError, InputError):  # it was the code's own scratch file
                unchanged = opened.stamp(path) == stamp
                _hashes[path, stamp] = (
                    sha256_of(Path(path))[:16] if unchanged else os.urandom(8).hex()
                )
        if path not in opened.written and (path, stamp) in _hashes:
            name = "/".join(Path(path).parts[-2 if path.endswith("/__init__.py") else -1 :])
            found.setdefault(name, []).append(_hashes[path, stamp])
    return {name: sorted(set(hashes)) for name, hashes in found.items()}


def packages(modules: Iterable[str]) -> dict[str, list[str]]:
    """Return the versions of these modules' packages, and of those that the user's code imports."""
    top_levels = opened.imported_modules(modules)
    return {name: [version] for name, version in package_versions(top_levels).items()}


def changed(first: Parts, second: Parts) -> str | None:
    """Name a file or package that differs between two calculators, or return None."""
    for name in sorted(first.keys() & second.keys()):
        one, other = set(first[name]), set(second[name])
        if not (one <= other or other <= one):
            is_version = "." in first[name][0]
            return f"{name} ({first[name][0]} and {second[name][0]})" if is_version else name
    return None
