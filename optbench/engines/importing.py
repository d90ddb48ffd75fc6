"""Loading the user's own code, named as `module:name` or `file.py:name`."""

from __future__ import annotations

import functools
import importlib
import importlib.util
import sys
import zlib
from collections.abc import Iterable, Mapping
from importlib import metadata
from pathlib import Path
from types import ModuleType
from typing import Any

from optbench.errors import InputError


def load_object(reference: str) -> Any:
    """Import and return the function or class named as `module:name` or `file.py:name`."""
    where, _, name = reference.rpartition(":")
    try:
        module = _run_file(Path(where).resolve()) if where.endswith(".py") else _import(where)
    except (Exception, SystemExit) as error:
        raise InputError(
            f"Cannot import {where}: {describe(error)}. Check the name, and that it and all it "
            f"needs are installed for {sys.executable}."
        ) from error
    try:
        found = functools.reduce(getattr, name.split("."), module)
    except AttributeError:
        found = None
    if not callable(found):
        raise InputError(f"{where} has no function or class called {name!r}. Check the name.")
    return found


def describe(error: BaseException) -> str:
    """Return an exception as one short line."""
    text = " ".join(str(error).split())[:300].rstrip(".")
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def package_versions(modules: Iterable[str]) -> dict[str, str]:
    """Return the version of each installed package that holds one of these top-level modules."""
    return {name: metadata.version(name) for top in modules for name in _packages().get(top, [])}


@functools.cache
def _packages() -> Mapping[str, list[str]]:
    """Return the packages that hold each top-level module."""
    if sys.version_info >= (3, 11):
        return metadata.packages_distributions()
    found: dict[str, list[str]] = {}  # for a plug-in's own interpreter
    for package in metadata.distributions():
        in_files = {file.parts[0].partition(".")[0] for file in package.files or ()}
        for top in (package.read_text("top_level.txt") or "").split() or in_files:
            found.setdefault(top, []).append(package.metadata["Name"])
    return found


def _import(name: str) -> ModuleType:
    here = str(Path.cwd())
    if here not in sys.path and not importlib.util.find_spec(name.partition(".")[0]):
        sys.path.append(here)
    return importlib.import_module(name)


def _run_file(path: Path) -> ModuleType:
    name = f"_optbench_user_{zlib.crc32(bytes(path)):08x}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))
    # From the source, never the byte code, which misses an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), vars(module))
    return module
