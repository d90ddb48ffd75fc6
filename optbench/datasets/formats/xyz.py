"""XYZ and extended XYZ files of any number of frames."""

from __future__ import annotations

import contextlib
import json
import re
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from optbench.chem.molecule import check_size
from optbench.datasets.file_record import FileRecord, ReadingState, to_float
from optbench.datasets.formats.text import Line, element, lines, parse_value
from optbench.datasets.options import unit_name
from optbench.datasets.unused import pass_over_remark
from optbench.errors import RecordError, shown

_COUNT = re.compile(r"\s*([0-9]{1,9})(?:[\s,;]*|\s+atoms?\b.*|\s*[#!].*)", re.I)
_PAIR = re.compile(
    r"""(?<![^\s,;|])("[^"]*"|[^\s=:",;|]+)\s*=\s*("(?:[^"\\]|\\.)*"|'[^']*'|\{[^{}]*\}|\S*)"""
)
# What programs and people write in a plain comment, as in xtb's "energy: -11.39 gnorm: 0.0002".
_LABELLED = re.compile(r"\b(energy|charge|multiplicity|mult|smiles|name)\s*:\s*(\S+)", re.I)
_STATE = re.compile(
    r"(?<![\w-])(?<!partial )(?:total_|net_|spin_)?(charge|chrg|multiplicity|mult|uhf)"
    r"\s*+(?::|of|is)?\s*+([-+−]?[0-9]{1,2}(?:\.0+)?|[0-9][-+])(?![^\s,;)|.]|[.,][0-9])",
    re.I,
)
_STATE_WORD = re.compile(
    r"(?<![a-z])(charge|mult(iplicity)?|(di|tri)?(an|cat)ion|doublet|triplet|quartet)(?![a-z])",
    re.I,
)
_STATE_KEY = re.compile("charge|chrg|mult|spin|uhf|smiles", re.I)
# The first form, as in -1.234,5, is taken whole so that it is refused, and not cut at its comma.
_DECIMAL = r"[-+−]?(?>[1-9][0-9]{0,2}\.[0-9]{3},[0-9]++|[0-9]++\.[0-9]++(?:[eEdD][-+]?[0-9]++)?)"
_UNIT = r"(?:\s*+[(\[]?(hartrees?|eh|ha|ev|k(?:cal|j)/mol)\b)?"
# An energy that is no key=value pair: after a word for it, as geomeTRIC and Molden write it, or
# first in the comment, as ORCA's GOAT, CREST and TeraChem do. A first number without a sign may be
# a time or a length, so only a unit, a pair or CREST's mark may follow it.
_ENERGIES = (
    re.compile(
        rf"(?:(?<![\w-])energy|\bscf done|^e)\s*+[:=]?\s*+({_DECIMAL}){_UNIT}(?![\w.])", re.I
    ),
    re.compile(rf"^(?=[-−])({_DECIMAL}){_UNIT}(?![\w.])", re.I),
    re.compile(rf"^({_DECIMAL}){_UNIT}(?=[\s)\]]*+(?:$|!))", re.I),
)
# The comments of geomeTRIC, torsiondrive, xtb and ORCA, whose energies are always in Hartree.
_IN_HARTREE = re.compile(r"^Scan Cycle \d|^Dihedral \(.*\) Energy|\bxtb: \d|^Coordinates from ORCA")
# What xtb and ORCA put on every file that they write.
_STAMP = re.compile(r"(?:gnorm: \S+ )?xtb: \S+ \(\w+\)|Coordinates from ORCA-job \S+")
_QM9_COMMENT = re.compile(r"([^\W\d]\w*)\s+([0-9]+)\s")
_PLAIN_LAYOUT = "species:S:1:pos:R:3"
_PER_ATOM = ("forces", "force", "ref_forces", "initial_charges", "initial_magmoms")
_TEXT_KEYS = ("name", "id", "title", "smiles", "mapped_smiles", "properties", "pbc")
_FLAGS = {"T": True, "True": True, "F": False, "False": False}
_TITLE_LINES = 5


class _Lines:
    """A file's non-blank lines, with look-ahead."""

    def __init__(self, source: Iterator[Line]) -> None:
        self._source = (line for line in source if line[1].strip(" \t\f,;"))
        self._ahead: deque[Line] = deque()

    def peek(self, index: int = 0) -> Line | None:
        while len(self._ahead) <= index:
            if (line := next(self._source, None)) is None:
                return None
            self._ahead.append(line)
        return self._ahead[index]

    def pop(self) -> Line:
        self.peek()
        return self._ahead.popleft()

    def pop_unless_count(self) -> Line | None:
        line = self._ahead.popleft() if self._ahead else next(self._source, None)
        if line is not None and _COUNT.fullmatch(line[1]):
            self._ahead.appendleft(line)
            return None
        return line

    def is_count(self, index: int = 0) -> bool:
        line = self.peek(index)
        return line is not None and _COUNT.fullmatch(line[1]) is not None

    def is_atom(self, index: int = 0) -> bool:
        line = self.peek(index)
        try:
            _, x, y, z, *_ = _fields(line[1] if line else "")
            return bool([to_float(text) for text in (x, y, z)])
        except ValueError:
            return False


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the frames. After a wrong one, reading goes on at the next count of atoms."""
    text = _Lines(lines(path, reading))
    title = next((i for i in range(_TITLE_LINES) if text.is_count(i) or text.is_atom(i)), 0)
    if text.is_count(title):
        for number, line in (text.pop() for _ in range(title)):
            pass_over_remark(f"line {number}", line, reading)
    number = 0
    while first := text.peek():
        if first[1].lstrip().startswith("#") or first[1].strip() == ">":  # ORCA's separator
            pass_over_remark(f"line {first[0]}", text.pop()[1], reading)
            continue
        number += 1
        record = FileRecord(f"record {number} at line {first[0]}", named_by_file=True)
        try:
            _read_frame(text, record, reading)
        except RecordError as error:
            record.problem = str(error)
            while text.peek() and not text.is_count():
                text.pop()
        yield record


def _read_frame(text: _Lines, record: FileRecord, reading: ReadingState) -> None:
    start, line = text.pop()
    if not (count := _COUNT.fullmatch(line)):
        raise RecordError(
            f"an XYZ frame begins with its number of atoms, not {shown(line.strip())}"
        )
    atoms = int(count[1])
    check_size(atoms)
    comment = ""
    following = text.peek()
    # A comment may be blank or left out, and may look like an atom.
    if following and (not text.is_atom() or (following[0] == start + 1 and text.is_atom(atoms))):
        comment = text.pop()[1].strip()
    _read_comment(comment, record, reading)
    properties = record.take("properties")
    layout, width = _layout(str(properties or _PLAIN_LAYOUT))
    rows: list[tuple[int, list[str]]] = []
    while len(rows) < atoms:
        if (row := text.pop_unless_count()) is None:
            raise RecordError(
                f"it ends after {len(rows)} of {atoms} atoms: the file is truncated, or the count "
                "is wrong"
            )
        number, line = row
        rows.append((number, _fields(line)))
        if len(rows[-1][1]) < width:
            raise RecordError(
                f"line {number}, {shown(line.strip())}, has fewer than {width} columns"
            )
    _read_qm9(comment, text, record, reading)
    if text.is_atom():
        raise RecordError(f"it has more than the {atoms} atoms that it declares")
    symbols = (layout.get("species") or layout["z"]).start
    record.numbers = np.array([element(fields[symbols]) for _, fields in rows])
    if not properties and _has_nuclear_charges(rows, record.numbers.tolist()):
        layout["pos"] = slice(2, 5)
        width += 1
    if "gdb_smiles" not in record.values and any(len(fields) > width for _, fields in rows):
        record.unread += (f"the atoms' columns after the first {width}",)
    record.positions = _columns(rows, layout["pos"])
    for name, columns in layout.items():
        if name in _PER_ATOM:
            record.put(name, _columns(rows, columns))
        elif name not in ("species", "z", "pos"):
            record.unread += (name,)


def _read_qm9(comment: str, text: _Lines, record: FileRecord, reading: ReadingState) -> None:
    """Read the frequencies, SMILES and InChI that follow the atoms in QM9's layout."""
    last = None if text.is_count() or text.is_count(1) else text.peek(2)
    if not (last and last[1].lstrip().lower().startswith("inchi=")):
        return
    _, smiles, _ = (text.pop()[1].split() for _ in range(3))
    if name := _QM9_COMMENT.match(comment):
        record.title = f"{name[1]}_{name[2]}"
        record.values.pop("comment", None)
        record.free_text = ""  # the notes below speak of it
    # The SMILES are not always those of the geometry, so they are only kept.
    if name and name[1].lower().startswith("gdb"):
        record.values |= {"gdb_smiles": "".join(smiles[:1]), "charge": 0}
        reading.notice("energies-unused", case="qm9")
        return
    record.values["listed_smiles"] = "".join(smiles[:1])
    if name:
        reading.notice("energies-unused", case="qm9-layout", tag=shown(name[1]))


def _has_nuclear_charges(rows: list[tuple[int, list[str]]], numbers: list[int]) -> bool:
    """Return whether the second of five columns is the nuclear charge, minus any core electrons."""
    try:
        charges = [to_float(fields[1]) for _, fields in rows if len(fields) > 4]
        return all(
            charge == z or (z > 18 and charge in range(1, z))
            for charge, z in zip(charges, numbers, strict=True)
        )
    except ValueError:
        return False


def _fields(line: str) -> list[str]:
    if ";" in line:
        return line.replace(";", " ").split()
    fields = line.split()
    # Commas separate, unless blanks do so and they are decimal commas.
    if "," in line and (len(fields) < 4 or fields[0].endswith(",") or fields[1].endswith(",")):
        return line.replace(",", " ").split()
    return fields


def _columns(rows: list[tuple[int, list[str]]], columns: slice) -> np.ndarray:
    texts = [text for _, fields in rows for text in fields[columns]]
    if "_" not in "".join(texts):
        with contextlib.suppress(ValueError):  # the quick way, for numbers as Python writes them
            return np.array(list(map(float, texts))).reshape(len(rows), -1)
    table = []
    for number, fields in rows:
        try:
            table.append([to_float(text) for text in fields[columns]])
        except ValueError:
            raise RecordError(
                f"line {number} has {shown(' '.join(fields[columns]))} in place of numbers"
            ) from None
    return np.array(table)


def _layout(properties: str) -> tuple[dict[str, slice], int]:
    """Return the columns of each per-atom property, and how many there are in all."""
    layout, width = {}, 0
    for name, count in re.findall(
        r"(?<![^:])([^:]++):[a-z]:([1-9][0-9]{0,3})(?::|$)", properties.lower()
    ):
        layout["pos" if name == "positions" else name] = slice(width, width + int(count))
        width += int(count)
    if "pos" not in layout or not layout.keys() & {"species", "z"}:
        raise RecordError(f"its Properties, {shown(properties)}, must name species and pos")
    return layout, width


def _read_comment(comment: str, record: FileRecord, reading: ReadingState) -> None:
    values, record.comment = record.values, comment
    for key, text in _PAIR.findall(comment):
        record.put(key.strip('"'), _value(key.lower(), text))
    rest = _PAIR.sub("", comment)
    if any(key.lower() == "properties" for key in values):
        record.usual_energy_unit, record.free_text = "ev", _words(rest)
    elif not values and re.fullmatch(r"[-+]?[0-9] +[1-9]", " ".join(comment.split())):
        values["charge"], values["multiplicity"] = comment.split()
        reading.notice("state-in-comment", case="read", comment=shown(comment), place=record.place)
    elif not values and re.fullmatch(r"-?[0-9]+\.[0-9]+([eE][-+]?[0-9]+)?", comment):
        values["energy"] = comment
    elif not values and re.fullmatch(r"[^\s:]+", comment) and re.search(r"[^\W\d]", comment):
        record.title = comment
    else:
        _read_free_text(rest.strip(), record, reading)
    has_flag = reading.options.charge is not None or reading.options.multiplicity is not None
    if _STATE_WORD.search(comment) and not (has_flag or any(map(_STATE_KEY.search, values))):
        reading.notice(
            "state-in-comment", case="unread", comment=shown(comment), place=record.place
        )
        record.free_text = ""
    record.length_unit = record.take("length_unit", "length_units")
    lattice, periodic = record.take("lattice"), record.take("pbc")
    has_cell = bool(re.search("[1-9]", str(lattice or "")))
    record.unread += ("Lattice",) * has_cell
    # As in ASE, a cell is periodic unless `pbc` says otherwise.
    values["pbc"] = has_cell if periodic is None else bool(re.search("[tT1]", periodic))


def _read_free_text(rest: str, record: FileRecord, reading: ReadingState) -> None:
    """Read `rest`, the comment without its key=value pairs. What is left is its `free_text`."""
    values, comment = record.values, record.comment
    for key, text in _LABELLED.findall(rest):
        record.put(key.lower(), text.rstrip(",;"))
    left = _STAMP.sub("", rest)
    if (orca := re.search(r"ORCA-job .* E (-[0-9.]+)$", comment[-1000:])) or "E" in values:
        energy = orca[1] if orca else values.pop("E")
        if str(values.setdefault("energy", energy)) != str(energy):
            record.unread += ("E",)
        left = "" if orca else left
    if comment and not values:
        values["comment"] = comment
    for part in _read_free_text_energy(comment, rest, values, reading):
        left = left.replace(part, " ", 1)
    for found in _STATE.finditer(rest):
        key, text = found[1].lower(), found[2]
        if key not in values:
            values[key] = text[::-1] if text[-1] in "+-" else text
            left = left.replace(found[0], " ", 1)
    record.free_text = _words(_LABELLED.sub("", left))


def _words(text: str) -> str:
    """Return what is left of a comment with single spaces, or "" if it is only punctuation."""
    return " ".join(text.split()).strip(" ,;|") if re.search(r"[^\W_]", text) else ""


def _read_free_text_energy(
    comment: str, rest: str, values: dict[str, Any], reading: ReadingState
) -> Iterator[str]:
    """Read an energy from `rest`, and yield the parts of the text that were read.

    A unit beside the energy is only used to check --energy-unit, unless energies are required.
    """
    if any(re.search("energy(?!_unit)", key, re.I) for key in values):
        found = _ENERGIES[0].search(comment)
    elif found := next(filter(None, (each.search(rest) for each in _ENERGIES)), None):
        values["energy"] = found[1]
        yield found.string[found.start() : found.end(1)]
    needs_unit = reading.frames and reading.options.energy_unit is None
    if needs_unit and not (found and found[2]) and _IN_HARTREE.search(comment):
        values.setdefault("energy_unit", "hartree")
    if found and found[2] and (reading.options.energy_unit or reading.frames):
        stated = values.setdefault("energy_unit", found[2])
        if unit_name(stated) == unit_name(found[2]):
            yield found[2]


def _value(key: str, text: str) -> Any:
    quoted = len(text) > 1 and text[0] + text[-1] in ('""', "''", "{}")
    text = text[1:-1] if quoted else text.rstrip(",;=")
    if text.startswith("_JSON "):
        with contextlib.suppress(ValueError, RecursionError):
            value = json.loads(re.sub(r"\\(.)", r"\1", text[6:]))
            return str(value) if key in _TEXT_KEYS else value
    text = text.replace('\\"', '"').replace("\\\\", "\\")
    return text if key in _TEXT_KEYS else _FLAGS.get(text, parse_value(text))
