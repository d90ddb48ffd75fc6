"""The JSON of OpenFF's yammbs: minima from QCArchive, read one at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from optbench.chem.bond_orders import from_smiles
from optbench.datasets.file_record import FileRecord, Header, ReadingState
from optbench.datasets.formats.text import opened
from optbench.errors import InputError, RecordError, check_version, shown

HEADER = Header(
    "b3lyp-d3bj/dzvp", energy_unit="kcal/mol", length_unit="angstrom", formation=False, minima=True
)
_LIST = "qm_molecules"
_CHUNK, _LONGEST_VALUE = 2**16, 2**22  # characters
_SPACE = re.compile(r"[\s\ufeff]*")


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the entries of `qm_molecules`."""
    with opened(path, reading) as file:
        text, keys = _JsonStream(file, path), []
        if text.peek() not in ("{", "["):
            raise InputError(
                f"{path} is not JSON: it begins with {shown(text.peek())}, not with {{."
            )
        if text.peek() == "{":
            for _ in text.items("{", "}"):
                keys.append(str(text.value()))
                text.expect(":")
                if keys[-1] == _LIST and text.peek() == "[":
                    for number in text.items("[", "]"):
                        yield _record(text.value(), f"entry {number}")
                elif keys[-1] == "version":
                    version = text.value()
                    check_version(path, "yammbs data set", 1 if version == "1" else version, 1)
                elif keys[-1] in (_LIST, "qm_torsions", "entries"):  # too long to pass over
                    keys[-1] += "" if keys[-1] != _LIST else " that is no list"
                    break
                else:
                    text.value()
        if _LIST not in keys:
            has = f", only {', '.join(map(shown, keys[:8]))}" if keys else ""
            raise InputError(
                f"{path} is JSON of another layout than yammbs's optimization sets: it has no list "
                f"`{_LIST}`{has}. Convert it with yammbs's QCArchiveDataset, or to SDF."
            )
        if text.peek():
            raise InputError(f"{path} goes on after the end of its JSON. Give it one data set.")


def _record(item: Any, place: str) -> FileRecord:
    record = FileRecord(place, header=HEADER)
    try:
        if not isinstance(item, dict):
            raise RecordError("it is not a JSON object")
        for key in ("mapped_smiles", "coordinates"):
            if item.get(key) is None:
                raise RecordError(f"it has no `{key}`")
        if "qcarchive_id" in item and item.get("final_energy") is None:
            raise RecordError("it has no `final_energy`")
        mapped = str(item["mapped_smiles"])
        record.numbers, record.positions = from_smiles(mapped).numbers, item["coordinates"]
        places = sorted(map(int, re.findall(r":(\d{1,9})\]", mapped)))
        if places != list(range(1, len(record.numbers) + 1)):
            raise RecordError("its `mapped_smiles` does not number every atom, from 1")
        record.own_id = str(item.get("qcarchive_id", item.get("id", place)))
        record.values = {"mapped_smiles": mapped, "energy": item.get("final_energy")}
    except RecordError as error:
        record.problem = str(error)
    return record


class _JsonStream:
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
                value, end = json.JSONDecoder().raw_decode(self._buffer, self._position)
                if end < len(self._buffer) or not self._read_more():  # a number may go on
                    self._position = end
                    return value
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._buffer) - 16 or error.msg.startswith("Unterminated")
                if not cut or len(self._buffer) > _LONGEST_VALUE or not self._read_more():
                    closed = self._buffer.rstrip().endswith("}")
                    ended = cut and not closed and len(self._buffer) <= _LONGEST_VALUE
                    raise self._syntax_error(error.msg, error.pos, ended=ended) from None
            except (RecursionError, ValueError):
                raise self._syntax_error(
                    "Too deep or too long a value", self._position, ended=False
                ) from None

    def _read_more(self) -> bool:
        if part := self._file.read(max(_CHUNK, len(self._buffer) - self._position)):
            self._buffer, self._consumed = (
                self._buffer[self._position :] + part,
                self._consumed + self._position,
            )
            self._position = 0
        return bool(part)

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
