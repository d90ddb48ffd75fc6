"""The one place where text files are unpacked and decoded."""

from __future__ import annotations

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from rdkit import Chem

from optbench.datasets.entry import Reading
from optbench.errors import InputError, RecordError, shown, unreadable

Line = tuple[int, str]  # its number, and its text without the line break

_LONGEST_LINE = 2**20
_MARKS = (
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


def lines(path: Path, reading: Reading) -> Iterator[Line]:
    """Yield the lines of a file, gzipped or not, in whatever encoding it has."""
    try:
        with path.open("rb") as raw:
            packed = raw.peek(2)[:2] == b"\x1f\x8b"
            binary: Any = gzip.GzipFile(fileobj=raw) if packed else raw
            encoding = _encoding(binary.read(64), reading.options.encoding)
            binary.seek(0)
            errors = "strict" if encoding else "surrogateescape"
            with io.TextIOWrapper(binary, encoding or "utf-8", errors) as file:
                yield from _decoded(file, path, reading)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise InputError(f"{path} is a truncated or damaged gzip file. Copy it again.") from error
    except OSError as error:
        raise unreadable(path, error) from error
    except UnicodeError as error:
        raise InputError(
            f"{path} is not {encoding} text, or is truncated. Save it as UTF-8, or give its "
            "--encoding."
        ) from error


def _encoding(head: bytes, chosen: str | None) -> str | None:
    """Return the encoding that the file marks or the user chose."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if chosen is None and head.count(0) > len(head) // 3:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return chosen


def _decoded(file: IO[str], path: Path, reading: Reading) -> Iterator[Line]:
    for number, line in enumerate(iter(lambda: file.readline(_LONGEST_LINE), ""), 1):
        if "\0" in line or len(line) == _LONGEST_LINE:
            raise InputError(f"{path}, line {number}, is not text: it is damaged, or binary.")
        if not line.isascii():
            if _UNDECODED.search(line):
                line = line.translate(_AS_WINDOWS)
                reading.note(
                    "encoding",
                    f"{path} is not UTF-8. It was read as Windows-1252, which makes line {number} "
                    f"{shown(line.strip())}. If that is wrong, give --encoding.",
                )
            line = line.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")
        yield number, line.rstrip("\n\x1a")


def element(symbol: str) -> int:
    """Return the atomic number of a symbol in any case, a label such as C12, or a number."""
    name = symbol.lower()
    found = _ELEMENTS.get(name) or _ELEMENTS.get(re.sub(r"(?<=[a-z])\d+$|\.0*$", "", name))
    if not found:
        raise RecordError(f"{shown(symbol)} is not an element")
    return found


def typed(text: str, decimal_comma: bool = False) -> str | int | float:
    """Return a plainly written number as a number, and anything else, such as 007, as text."""
    plain = text.replace("−", "-")
    if re.fullmatch(r"-?(0|[1-9][0-9]{0,17})", plain):
        return int(plain)
    if decimal_comma and not re.search(",[0-9]{3}$", plain):  # that may mark thousands
        plain = plain.replace(",", ".")
    if re.fullmatch(r"-?(0|[1-9][0-9]*)(\.[0-9]+([eE][-+]?[0-9]+)?|e[-+][0-9]+)", plain):
        return float(plain)
    return text
