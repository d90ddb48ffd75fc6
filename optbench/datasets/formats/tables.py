"""Tables: the parser of their rows, and lists of SMILES in .smi, CSV and TSV files."""

from __future__ import annotations

import csv
import itertools
import re
from collections.abc import Container, Iterable, Iterator
from pathlib import Path

from optbench.chem.bond_orders import is_smiles
from optbench.datasets.file_record import FileRecord, ReadingState
from optbench.datasets.formats.text import Line, lines, parse_value
from optbench.datasets.unused import pass_over_remark
from optbench.errors import InputError, shown

Row = tuple[int, list[str]]

DELIMITERS = "\t;,| "
HEAD_LINES = 50  # searched for the header
_SMILES_HEADING = re.compile(r"(^|[^a-z]|canonical|isomeric)smiles?($|[^a-z])|^smi$", re.I)
_NAME_HEADINGS = (
    r"name", r"id", r"title|identifier", r"(mol(ecule)?|compound|drug|ligand)[ _-]?(name|id)?",
    r".*[ _-]name", r"(?!conf).*[ _-]id|cid",
)  # fmt: skip


def read_smi(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield lines of a SMILES and an optional name. A file with a header is read as a table."""
    head, rest = _head(path, reading)
    header = _find_header(head, path, reading)
    if header is None and reading.options.smiles_column:
        raise _no_column(path, head, reading)
    if header is None:
        return _list_records(itertools.chain(head, rest), reading)
    start, delimiter, headings = header
    reading.used.add("smiles_column")
    for number, line in head:
        if number < start:
            pass_over_remark(f"line {number}", line, reading)
    body = itertools.chain((line for line in head if line[0] > start), rest)
    if delimiter == " " and len(headings) == 2 and _smiles_column(headings, path, reading) == 0:
        return _list_records(body, reading)  # whose names may hold blanks
    return _table_records(body, delimiter, headings, path, reading)


def read_table(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the rows under the header, or without one, SMILES from the first column."""
    head, _ = _head(path, reading)
    filled = [line for _, line in head if not _is_remark(line)]
    if (
        filled
        and not is_smiles(_smi_fields(filled[0])[0])
        and not _find_header(head, path, reading)
    ):
        raise _no_column(path, head, reading)
    return read_smi(path, reading)


def smiles_headings(path: Path, reading: ReadingState) -> list[str]:
    """Return the headings of a table that has a column of SMILES, and none for any other."""
    header = _find_header(_head(path, reading)[0], path, reading)
    return header[2] if header else []


def _head(path: Path, reading: ReadingState) -> tuple[list[Line], Iterator[Line]]:
    rest = itertools.dropwhile(lambda line: not line[1].strip(), lines(path, reading))
    return list(itertools.islice(rest, HEAD_LINES)), rest


def _list_records(numbered: Iterable[Line], reading: ReadingState) -> Iterator[FileRecord]:
    for number, line in numbered:
        if _is_remark(line):
            pass_over_remark(f"line {number}", line, reading)
            continue
        yield smi_record(f"line {number}", line)


def smi_record(place: str, line: str) -> FileRecord:
    """Return the record of a SMILES, which a name and further columns may follow."""
    smiles, name, *others = _smi_fields(line)
    values = {f"column_{i}": parse_value(text) for i, text in enumerate(others, 3) if text}
    return FileRecord(place, values={"smiles": smiles, **values}, title=name)


def _is_remark(line: str) -> bool:
    return not line.strip(" \t,;") or line.lstrip().startswith("#")


def _smi_fields(line: str) -> list[str]:
    """Split a line into the SMILES, with any CXSMILES extension, the name, and further columns."""
    match = re.match(r"([^\s,;]*(?: \|[^|]*\|)?)\s*[,;]?\s*(.*)", line.strip(), re.S)
    assert match
    return [field.strip().strip('"') for field in (match[1], *match[2].split("\t"))]


def _table_records(
    body: Iterable[Line], delimiter: str, headings: list[str], path: Path, reading: ReadingState
) -> Iterator[FileRecord]:
    column = _smiles_column(headings, path, reading)
    name = _name_column(headings, column)
    # Of a column `smiles` that was not chosen, the name must not reach the record.
    others = [n for n, text in enumerate(headings) if text.lower() == "smiles" and n != column]
    for number, cells in rows(body, delimiter, path):
        if cells == headings:
            continue
        if _is_remark(cells[0]) and not any(cells[1:]):
            pass_over_remark(f"line {number}", cells[0], reading)
            continue
        record = named_cells(cells, headings, delimiter, (name, column, *others))
        record.place, record.problem = f"line {number}", overflow(cells, headings, delimiter)
        record.unread += tuple(headings[n] for n in others)
        if name is not None and name < len(cells):
            record.title = cells[name]
        if column < len(cells):
            record.values["smiles"] = cells[column]
        yield record


def named_cells(
    cells: list[str], headings: list[str], delimiter: str, skipped: Container[int | None]
) -> FileRecord:
    """Return a record with a row's cells under their headings, except in the `skipped` columns."""
    record = FileRecord("")
    for index, (heading, cell) in enumerate(zip(headings, cells, strict=False)):
        if index in skipped or not cell:
            continue
        if heading:
            record.put(heading, parse_value(cell, decimal_comma=delimiter != ","))
        else:
            record.unread += (f"column {index + 1}, which has no heading",)
    return record


def overflow(cells: list[str], headings: list[str], delimiter: str) -> str | None:
    """Return what is wrong with a row that is longer than the header, and the fix."""
    if not any(cells[len(headings) :]):
        return None
    return (
        f"it has more cells than the header, {len(cells)} cells under {len(headings)} headings; "
        f"write numbers with a decimal point, and put quotes around a cell that holds {delimiter!r}"
    )


def rows(numbered: Iterable[Line], delimiter: str, path: Path) -> Iterator[Row]:
    """Yield each row's first line number and its cells, which quotes may carry over lines."""
    numbers: list[int] = []  # of the lines of the row that is being read

    def texts() -> Iterator[str]:
        for number, line in numbered:
            numbers.append(number)
            yield (" ".join(line.split()) if delimiter == " " else line.rstrip(" ")) + "\n"
        if numbers:  # the reader asked for more in the middle of a row
            raise csv.Error("a quote is never closed")

    try:
        for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
            if cells:
                yield numbers[0], [cell.strip() for cell in cells]
            numbers.clear()
    except csv.Error as error:
        cause = str(error).replace(
            "field larger than field limit", "a cell is too long, past the limit"
        )
        raise InputError(f"{path}, line {numbers[0]}: {cause}. Check its quotes.") from error


def _find_header(
    head: list[Line], path: Path, reading: ReadingState
) -> tuple[int, str, list[str]] | None:
    """Return the line, delimiter and cells of the header. A title may speak of SMILES too."""
    candidates = []
    for number, line in head:
        if _is_data(line):
            break
        present = [delimiter for delimiter in DELIMITERS[:-1] if delimiter in line]
        for delimiter in sorted(present, key=line.count, reverse=True) or [" ", ","]:
            text = line.strip("# ").strip(" " if present else None)
            try:
                cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
            except csv.Error:
                continue
            cells = [cell.strip() for cell in cells]
            if columns := _smiles_columns(cells, reading):
                below = (line for line in head if line[0] > number and not _is_remark(line[1]))
                try:
                    _, first = next(rows(below, delimiter, path), (0, []))
                except InputError:
                    first = []
                if any(column < len(first) and is_smiles(first[column]) for column in columns):
                    return number, delimiter, cells
                if (present or len(cells) <= 2) and not _is_remark(line):
                    candidates.append((number, delimiter, cells))
    return max(candidates, key=lambda each: len(list(filter(None, each[2]))), default=None)


def _is_data(line: str) -> bool:
    """Whether a line begins with a SMILES that is no word of a title or heading, as "NO" can be."""
    first, name, *_ = _smi_fields(line)
    return is_smiles(first) and (len(first) > 2 or not name)


def _smiles_columns(headings: list[str], reading: ReadingState) -> list[int]:
    chosen = reading.options.smiles_column
    exact = [i for i, text in enumerate(headings) if text.lower() == (chosen or "smiles").lower()]
    if exact or chosen:
        return exact
    return [i for i, text in enumerate(headings) if _SMILES_HEADING.search(text)]


def _smiles_column(headings: list[str], path: Path, reading: ReadingState) -> int:
    columns = _smiles_columns(headings, reading)
    if len(columns) > 1:
        names = ", ".join(shown(headings[column]) for column in columns)
        raise InputError(
            f"{path} has several SMILES columns: {names}. Choose with --smiles-column."
        )
    return columns[0]


def _name_column(headings: list[str], smiles_column: int) -> int | None:
    for pattern in _NAME_HEADINGS:
        for index, heading in enumerate(headings):
            if index != smiles_column and re.fullmatch(pattern, heading, re.I):
                return index
    return None


def _no_column(path: Path, head: list[Line], reading: ReadingState) -> InputError:
    first = next((line for _, line in head if line.strip()), "")
    return InputError(
        f"{path} has no column called {reading.options.smiles_column or 'SMILES'}; it begins "
        f"{shown(first)}. Name the column with --smiles-column."
    )
