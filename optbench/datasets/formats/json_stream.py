"""Reading a JSON file one value at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from optbench.datasets.file_record import Header
from optbench.datasets.options import ENERGY_UNITS, LENGTH_UNITS, unit_name
from optbench.errors import InputError, RecordError, shown

_CHUNK, _LONGEST_VALUE = 2**16, 2**22  # characters
_SPACE = re.compile(r"[\s\ufeff]*")
_DECODER = json.JSONDecoder()


class JsonStream:
    """A JSON file that is parsed one value at a time, so that it need not fit in memory."""

    def __init__(self, file: IO[str], path: Path) -> None:
        self._file, self._path = file, path
        self._buffer, self._position, self._consumed = "", 0, 0

    def peek(self) -> str:
        """Return the next character that is no space, or "" at the end."""
        while True:
            space = _SPACE.match(self._buffer, self._position)
            assert space
            self._position = space.end()
            if self._position < len(self._buffer) or not self._read_more():
                return self._buffer[self._position : self._position + 1]

    def expect(self, character: str) -> None:
        if self.peek() != character:
            raise self._syntax_error(
                f"Expecting {character!r}", self._position, ended=not self.peek()
            )
        self._position += 1

    def expect_end(self) -> None:
        if self.peek():
            raise InputError(
                f"{self._path} goes on after the end of its JSON. Give it one data set."
            )

    def key(self) -> str:
        """Return the key of an object's item, and stop before its value."""
        key = str(self.value())
        self.expect(":")
        return key

    def items(self, opening: str, closing: str) -> Iterator[int]:
        """Stop before each item of a list or an object, and yield its number."""
        self.expect(opening)
        number = 0
        while self.peek() != closing:
            if number:
                self.expect(",")
            yield (number := number + 1)
        self.expect(closing)

    def value(self) -> Any:
        self.peek()
        while True:
            try:
                value, end = _DECODER.raw_decode(self._buffer, self._position)
                if end < len(self._buffer) or not self._read_more():  # a number may go on
                    self._position = end
                    return value
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._buffer) - 16 or error.msg.startswith("Unterminated")
                if cut and len(self._buffer) - self._position > _LONGEST_VALUE:
                    raise self._too_large(f"is over {_LONGEST_VALUE >> 20} MB long") from None
                if not cut or not self._read_more():
                    ended = cut and not self._buffer.rstrip().endswith("}")
                    raise self._syntax_error(error.msg, error.pos, ended=ended) from None
            except (RecursionError, ValueError):
                raise self._too_large("is nested too deeply, or has too long a number") from None

    def _read_more(self) -> bool:
        if part := self._file.read(max(_CHUNK, len(self._buffer) - self._position)):
            self._buffer, self._consumed = (
                self._buffer[self._position :] + part,
                self._consumed + self._position,
            )
            self._position = 0
        return bool(part)

    def _too_large(self, why: str) -> InputError:
        return InputError(
            f"{self._path} exceeds a limit: the entry at character "
            f"{self._consumed + self._position + 1:,} {why}. Split it into smaller entries, or "
            "convert it to extended XYZ."
        )

    def _syntax_error(self, why: str, at: int, *, ended: bool) -> InputError:
        if ended:
            size = self._consumed + len(self._buffer)
            return InputError(
                f"{self._path} is truncated: it ends after {size:,} characters. Copy it again."
            )
        return InputError(
            f"{self._path} is not valid JSON at character {self._consumed + at + 1:,}: {why}. Copy "
            "it again."
        )


def require(item: Any, *keys: str) -> None:
    """Refuse a JSON value that is not an object with these keys."""
    if not isinstance(item, dict):
        raise RecordError("it is not a JSON object")
    for key in keys:
        if item.get(key) is None:
            raise RecordError(f"it has no `{key}`")


def check_units(item: Any, header: Header, path: Path, key: str = "") -> None:
    """Refuse a file in which an object, at any depth, states other units than the header's."""
    if isinstance(item, dict):
        for name, value in item.items():
            check_units(value, header, path, f"{key}.{name}".lstrip("."))
    elif isinstance(item, str) and "unit" in key.lower():
        unit = unit_name(item)
        is_unit = unit in ENERGY_UNITS or unit in LENGTH_UNITS or "energ" in key.lower()
        if is_unit and unit not in (header.energy_unit, header.length_unit):
            raise InputError(
                f"{path} states {shown(item)} in {shown(key)}, and its layout is read in "
                f"{header.energy_unit} and {header.length_unit}. Convert its values and remove "
                "that key."
            )


def other_keys(item: dict[str, Any], *read: str) -> tuple[str, ...]:
    """Return the keys of an object that have a value, apart from those that are read."""
    return tuple(key for key, value in item.items() if key not in read and value is not None)
