"""The errors that stop work. One conformer's chemistry is an `engines.base.Failure` instead."""

from __future__ import annotations

import re
from pathlib import Path


class OptbenchError(Exception):
    """Base of every error that optbench raises on purpose."""


class InputError(OptbenchError):
    """The user's input or set-up is wrong. The message names the cause and the fix."""


class MachineError(OptbenchError):
    """The machine failed (memory, disk, a killed process). The work is retried, never scored."""

    def __init__(self, message: str, log: str = "") -> None:
        super().__init__(message)
        self.log = log


class RecordError(Exception):
    """One record of a file is invalid. The code that catches this adds the record's location."""


def shown(value: object) -> str:
    """Return the start of a value from a file, safe to print."""
    text = str(value)
    return repr(text if len(text) <= 80 else text[:77] + "...")


def unreadable(path: Path, error: OSError) -> InputError:
    """Return the error for a file that cannot be opened."""
    return InputError(f"Cannot read {path}: {error.strerror}. Check the path.")


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an exception reports a lack of memory. Most libraries say so only in words."""
    words = "out of memory|can't allocate memory|not enough memory|alloc_failed|resource_exhausted"
    return isinstance(error, MemoryError) or bool(re.search(words, str(error).lower()))


def check_positive(**numbers: float | None) -> None:
    """Refuse a keyword that is given and not above 0."""
    for name, value in numbers.items():
        if value is not None and not value > 0:
            raise InputError(f"`{name}` must be above 0, not {value}.")


def check_version(path: Path, what: str, found: object, newest: int) -> None:
    """Refuse a file whose format version is outside the range from 1 to `newest`."""
    if found not in range(1, newest + 1):
        raise InputError(
            f"{path} is a {what} of version {found!r}, and this optbench reads up to version "
            f"{newest}. Upgrade optbench. The file was not changed."
        )
