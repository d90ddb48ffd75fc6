"""What the text readers share: opening and decoding files, and parsing elements and values."""

from __future__ import annotations

import codecs
import contextlib
import functools
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from rdkit import Chem

from optbench.chem.connectivity import distances_of
from optbench.chem.molecule import check_size
from optbench.conformer import Floats, Ints
from optbench.datasets.file_record import FileRecord, ReadingState, vectors
from optbench.errors import InputError, RecordError, shown, unreadable

Line = tuple[int, str]  # its number, and its text without the line break

MAX_LINE = 2**20  # characters
# The most text that may pass without a record. A spreadsheet may end in a million empty rows.
MAX_IDLE_LINES, MAX_IDLE_CHARACTERS = 1_100_000, 64 * 2**20
MAX_COMPRESSION, _COMPRESSION_SAMPLE = 400, 32 * 2**20
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")
_AS_WINDOWS = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_ELEMENTS = {Chem.GetPeriodicTable().GetElementSymbol(z).lower(): z for z in range(1, 119)}
_ELEMENTS |= {str(z): z for z in range(1, 119)} | {"d": 1, "t": 1}
# Å: an atom of these elements has a neighbour nearer than this, and one of a metal has none.
_MAX_NEAREST_NEIGHBOUR = {"h": 1.5, "c": 1.62, "n": 1.62, "o": 1.66, "f": 1.45, "s": 1.9, "p": 1.75}
_ALWAYS_ELEMENTS = ("cl", "si", "se")


def lines(path: Path, reading: ReadingState) -> Iterator[Line]:
    """Yield the lines of a file."""
    with opened(path, reading) as file:
        yield from _decoded(file, path, reading)


@contextlib.contextmanager
def opened(path: Path, reading: ReadingState) -> Iterator[IO[str]]:
    """Open a text file, gzipped or not, in whatever encoding it has."""
    try:
        with path.open("rb") as raw:
            packed = raw.peek(2)[:2] == b"\x1f\x8b"
            binary: Any = gzip.GzipFile(fileobj=raw) if packed else raw
            if packed:
                _check_compression_ratio(binary, raw, path)
            encoding = _encoding(binary.read(64), reading.options.encoding)
            binary.seek(0)
            if encoding == reading.options.encoding:
                reading.used.add("encoding")
            errors = "strict" if encoding else "surrogateescape"
            with io.TextIOWrapper(binary, encoding or "utf-8", errors) as file:
                yield file
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a truncated or damaged gzip file. Copy it again.") from error
    except OSError as error:
        raise unreadable(path, error) from error
    except UnicodeError as error:
        raise InputError(
            f"{path} is not {encoding} text, or is truncated. Save it as UTF-8, or give its "
            "--encoding."
        ) from error


def _check_compression_ratio(unpacked: IO[bytes], raw: IO[bytes], path: Path) -> None:
    """Refuse a gzip file that expands far more than molecules do, and ignore other damage."""
    size = 0
    with contextlib.suppress(EOFError, zlib.error, gzip.BadGzipFile):
        while raw.tell() * MAX_COMPRESSION < 8 * _COMPRESSION_SAMPLE and (
            part := unpacked.read(2**20)
        ):
            size += len(part)
            if size > max(_COMPRESSION_SAMPLE, raw.tell() * MAX_COMPRESSION):
                raise InputError(
                    f"{path} unpacks to over {MAX_COMPRESSION} times its size, which is the limit: "
                    "it holds blank lines, or one text over and over. Check what wrote it."
                )
    unpacked.seek(0)


def _encoding(head: bytes, chosen: str | None) -> str | None:
    """Return the encoding that the file marks or the user chose."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    if chosen is None and head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return chosen


def _decoded(file: IO[str], path: Path, reading: ReadingState) -> Iterator[Line]:
    records, since, characters = reading.records, 0, 0
    for number, line in enumerate(iter(lambda: file.readline(MAX_LINE), ""), 1):
        if "\0" in line:
            raise InputError(f"{path}, line {number}, is not text: it is damaged, or binary.")
        if len(line) == MAX_LINE:
            raise InputError(
                f"{path}, line {number}, is too long: the limit is {MAX_LINE:,} characters."
            )
        if records != reading.records:
            records, since, characters = reading.records, number, 0
        characters += len(line)
        if number - since > MAX_IDLE_LINES or characters > MAX_IDLE_CHARACTERS:
            raise InputError(
                f"{path} has no whole molecule from line {since + 1:,} to line {number:,}. The "
                f"limit is {MAX_IDLE_LINES:,} lines or {MAX_IDLE_CHARACTERS >> 20} MB, with blank "
                "lines and remarks."
            )
        if not line.isascii():
            if _UNDECODED.search(line):
                line = line.translate(_AS_WINDOWS)
                reading.notice("encoding-assumed", path=path, line=number, text=shown(line.strip()))
            line = line.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")
        yield number, line.rstrip("\n\x1a")


@functools.lru_cache(1024)
def element(symbol: str) -> int:
    """Return the atomic number of a symbol in any case, a label such as C12, or a number."""
    name = symbol.lower()
    found = _ELEMENTS.get(name) or _ELEMENTS.get(re.sub(r"(?<=[a-z])\d+$|\.0*$", "", name))
    if not found:
        is_type = re.fullmatch(r"[chnosp]([a-z]|\.\w+)", name)
        hint = "; write element symbols, not a force field's atom types" if is_type else ""
        raise RecordError(f"{shown(symbol)} is not an element{hint}")
    return found


def atomic_numbers(atoms: object, column: str) -> Ints:
    """Return the atomic numbers of a table's cell, which must be a list of symbols or numbers."""
    if not isinstance(atoms, list):
        raise RecordError(f"its `{column}` is not a list")
    check_size(len(atoms))
    return np.array([element(cell_text(atom)) for atom in atoms])


def cell_text(value: object) -> str:
    """Return the text of a binary table's cell, which may hold bytes or nothing."""
    text = value.decode(errors="replace") if isinstance(value, bytes) else value
    return "" if text is None else str(text).strip()


def symbol_of(text: str) -> str:
    """Return the symbol of whatever `element` takes."""
    return str(Chem.GetPeriodicTable().GetElementSymbol(element(text)))


def symbols_of_labels(labels: list[str], positions: Floats) -> list[str]:
    """Return the elements of atoms' names or force-field types, such as CA, HG21, 1HB, c3 or cl.

    Whether CA is carbon or calcium is told by the distance to its nearest neighbour.
    """
    nearest = distances_of(vectors(positions, len(labels), "coordinates")).min(axis=1)
    return [
        _symbol_of_label(label, distance) or symbol_of(label)
        for label, distance in zip(labels, nearest.tolist(), strict=True)
    ]


def _letters(label: str) -> str:
    return re.match(r"[0-9]*([a-z]{0,2})", label.lower())[1]  # type: ignore[index]


def _symbol_of_label(label: str, nearest: float) -> str | None:
    letters = _letters(label)
    is_light = (
        nearest < _MAX_NEAREST_NEIGHBOUR.get(letters[:1], 0) and letters not in _ALWAYS_ELEMENTS
    )
    guess = letters if letters in _ELEMENTS and not is_light else letters[:1]
    return symbol_of(guess) if guess in _ELEMENTS else None


def compare_names(
    names: list[str], symbols: list[str], record: FileRecord, reading: ReadingState
) -> None:
    """Note a record in which an atom's name is that of another element than it was read as."""
    for atom, (name, symbol) in enumerate(zip(names, symbols, strict=True)):
        if _letters(name) == symbol.lower():
            continue
        assert record.positions is not None
        distances = np.linalg.norm(record.positions - record.positions[atom], axis=1)
        named = _symbol_of_label(name, np.delete(distances, atom).min(initial=np.inf))
        if named not in (None, symbol):
            values = {"name": shown(name), "named": named, "element": symbol}
            reading.count("atom-names-differ", record, atom=atom + 1, **values)
            return


def parse_value(text: str, decimal_comma: bool = False) -> str | int | float:
    """Return a plainly written number as a number, and anything else, such as 007, as text."""
    plain = text.replace("−", "-")
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", plain):
        return int(plain)
    if decimal_comma and not re.search(",[0-9]{3}$", plain):  # that may mark thousands
        plain = plain.replace(",", ".")
    if re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+([eE][-+]?[0-9]+)?|e[-+][0-9]+)", plain):
        return float(plain)
    return text
