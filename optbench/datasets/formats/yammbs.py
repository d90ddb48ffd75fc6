"""The JSON of OpenFF's yammbs: minima from QCArchive, read one at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from optbench.chem.bond_orders import from_smiles
from optbench.datasets.entry import Entry, Header, Reading
from optbench.datasets.formats.text import opened
from optbench.errors import InputError, RecordError, check_version, shown

HEADER = Header(
    "b3lyp-d3bj/dzvp", energy_unit="kcal/mol", length_unit="angstrom", formation=False, minima=True
)
_LIST = "qm_molecules"
_CHUNK, _LONGEST_VALUE = 2**16, 2**22  # characters
_SPACE = re.compile(r"[\s\ufeff]*")


def read(path: Path, reading: Reading) -> Iterator[Entry]:
    """Yield the entries of `qm_molecules`."""
    with opened(path, reading) as file:
        text, keys = _Text(file, path), []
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
                        yield _entry(text.value(), f"entry {number}")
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


def _entry(record: Any, place: str) -> Entry:
    entry = Entry(place, header=HEADER)
    try:
        if not isinstance(record, dict):
            raise RecordError("it is not a JSON object")
        for key in ("mapped_smiles", "coordinates"):
            if record.get(key) is None:
                raise RecordError(f"it has no `{key}`")
        if "qcarchive_id" in record and record.get("final_energy") is None:
            raise RecordError("it has no `final_energy`")
        mapped = str(record["mapped_smiles"])
        entry.numbers, entry.positions = from_smiles(mapped).numbers, record["coordinates"]
        places = sorted(map(int, re.findall(r":(\d{1,9})\]", mapped)))
        if places != list(range(1, len(entry.numbers) + 1)):
            raise RecordError("its `mapped_smiles` does not number every atom, from 1")
        entry.own_id = str(record.get("qcarchive_id", record.get("id", place)))
        entry.values = {"mapped_smiles": mapped, "energy": record.get("final_energy")}
    except RecordError as error:
        entry.problem = str(error)
    return entry


class _Text:
    """JSON in a file, taken a value at a time."""

    def __init__(self, file: IO[str], path: Path) -> None:
        self._file, self._path = file, path
        self._held, self._at, self._passed = "", 0, 0

    def peek(self) -> str:
        """Return the next character that is no space, or "" at the end."""
        while True:
            space = _SPACE.match(self._held, self._at)
            assert space
            self._at = space.end()
            if self._at < len(self._held) or not self._more():
                return self._held[self._at : self._at + 1]

    def expect(self, character: str) -> None:
        if self.peek() != character:
            raise self._broken(f"Expecting {character!r}", self._at, ended=not self.peek())
        self._at += 1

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
                value, end = json.JSONDecoder().raw_decode(self._held, self._at)
                if end < len(self._held) or not self._more():  # a number may go on
                    self._at = end
                    return value
            except json.JSONDecodeError as error:
                cut = error.pos > len(self._held) - 16 or error.msg.startswith("Unterminated")
                if not cut or len(self._held) > _LONGEST_VALUE or not self._more():
                    closed = self._held.rstrip().endswith("}")
                    ended = cut and not closed and len(self._held) <= _LONGEST_VALUE
                    raise self._broken(error.msg, error.pos, ended=ended) from None
            except (RecursionError, ValueError):
                raise self._broken("Too deep or too long a value", self._at, ended=False) from None

    def _more(self) -> bool:
        if part := self._file.read(max(_CHUNK, len(self._held) - self._at)):
            self._held, self._passed = self._held[self._at :] + part, self._passed + self._at
            self._at = 0
        return bool(part)

    def _broken(self, why: str, at: int, *, ended: bool) -> InputError:
        if ended:
            size = self._passed + len(self._held)
            return InputError(
                f"{self._path} is truncated: it ends after {size:,} characters. Copy it again."
            )
        return InputError(
            f"{self._path} is not valid JSON at character {self._passed + at + 1:,}: {why}. Copy "
            "it again."
        )
