"""A folder's table of energies, whose rows name its structures by their paths.

Neither the case nor the ending of a path matters, and merged cells are filled from above. If two
columns name different files, the column headed `file` wins, and then one with endings.

The energy is the column `energy`, a column with a unit, or a lone column of another name. Without a
header it is the last cell. The unit may stand in the heading, a column `unit`, a row of units or a
title. A charge (also `Q`) or multiplicity (also `Mult.` or `2S+1`) must agree with the file's.
"""

from __future__ import annotations

import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from optbench.datasets.file_record import ReadingState
from optbench.datasets.formats import tables
from optbench.datasets.formats.tables import Row
from optbench.datasets.formats.text import Line, lines
from optbench.datasets.options import STATED_ENERGY_UNITS, unit_name
from optbench.datasets.readers import stem
from optbench.datasets.unused import ENERGY_LIKE, is_quantity, pass_over_remark
from optbench.errors import InputError, shown

_NAME = re.compile(r"energies\.(csv|tsv|txt)(\.txt)?(\.gz)?", re.I)
_PATH_HEADINGS = ("molecule", "folder", "path", "file", "filename", "conformer", "name", "id")
_FILE_HEADINGS = {"file", "filename", "path"}
_ENDING = re.compile(r"/coord$|\.[a-zA-Z][a-zA-Z0-9]{1,5}$")
_UNIT = (
    r"(?<![a-z])((?:m|milli)?hartrees?|m?(?:eh|ha|ev)|a\.?u\.?|ry(?:dberg)?|1/cm|cm(?:\^?[-−]1|⁻¹)"
    r"|k?(?:cal|j)[ _/·]?mol(?:\^?[-−]1|⁻¹)?|kcal|kj)(?![a-z])"
)
_ENERGY_HEADING = re.compile(
    rf"(?P<relative>rel(?:ative)?[_ ])?energy(?:[ _/(\[]+{_UNIT}[)\]]?)?", re.I
)
_VALUE_HEADINGS = {
    "energy_unit": r"(energy_)?units?",
    "chrg": r"q|chr?g|(total_|net_)?charge_e",
    "mult": r"(spin_?)?mult(ip?l?)?|((spin_)?mult[a-z]*_|spin_|m_)?2s_?\+_?1",
    "uhf": r"(n_?|(no|number)_(of_)?)?unpaired(_electrons)?|2s",
}
_GROUP_HEADING = re.compile(
    r"molecule|scan|(mapped_)?smiles|(dihedral|torsion)(s|_atoms|_indices)?|(\w+_)?angle", re.I
)
_LEVEL_HEADING = re.compile(r"level|method|theory|functional|basis|solvent", re.I)
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eEdD][-+]?\d+)?")
_NUMBER_WITH_COMMA = re.compile(r"[-+−]?\d+,(?!0$)\d+(\.\d*)?([eE][-+]?\d+)?")
_MOST_PATH_COLUMNS = 4

Structure = tuple[Path, int]  # a file, and the number of a record in it (0: its only record)


def tables_among(files: Iterable[Path]) -> list[Path]:
    """Return the files that are named as a table of energies, in any case. The first is read."""
    found = (each for each in files if _NAME.fullmatch(each.name) and each.is_file())
    return sorted(found, key=lambda each: (each.name.lower(), not each.name.islower()))


def lists_smiles(path: Path, reading: ReadingState) -> bool:
    """Return whether a table has a column of SMILES and none of files."""
    headings = tables.smiles_headings(path, reading.anew())
    return bool(headings) and not _FILE_HEADINGS & {*map(str.lower, headings)}


class _Paths:
    """Finds the structure that a row names: by its path, with or without ending, in any case."""

    def __init__(self, folder: Path, files: list[Path]) -> None:
        self._top = _folded(folder.resolve().name) + "/"
        self._exact: dict[str, Path] = {}
        self._loose: dict[str, set[Path]] = defaultdict(set)
        for file in files:
            name, parent = file.relative_to(folder), file.parent.relative_to(folder)
            for spelling in (name.as_posix(), (parent / stem(file)).as_posix()):
                self._exact[spelling] = file
                self._loose[_folded(spelling)].add(file)
            self._loose[_folded(parent.as_posix())].add(file)  # if it holds no other

    def find(self, text: str) -> Structure | None:
        text = "/".join(part for part in re.split(r"[/\\]", text) if part not in ("", "."))
        bare = _ENDING.sub("", text)
        if file := self._file(text) or self._file(bare):
            return file, 0
        name, _, number = bare.rpartition("_")
        if re.fullmatch("[1-9][0-9]{0,8}", number) and (file := self._file(name)):
            return file, int(number)
        return None

    def _file(self, name: str) -> Path | None:
        folded = _folded(name)
        inner = f"/{folded}".partition(f"/{self._top}")[2]  # of a path from above the set
        found = self._loose.get(folded) or self._loose.get(inner, set())
        return self._exact.get(name) or (next(iter(found)) if len(found) == 1 else None)


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


@dataclass
class _Layout:
    """One way to read the table. Without a header, each row is a path and then an energy."""

    delimiter: str
    header: Row | None
    rows: list[Row]
    path_columns: tuple[int, ...] = ()

    def name(self, cells: list[str]) -> str:
        parts = [cells[n] for n in self.path_columns if n < len(cells)] if self.header else None
        return "/".join(filter(None, (cells[:-1] or cells) if parts is None else parts))

    def match(self, paths: _Paths) -> dict[int, Structure]:
        """Return each line's structure. Blank cells of a path may be merged with those above."""
        found, above = {}, dict[int, str]()
        for index, (number, cells) in enumerate(self.rows):
            structure = paths.find(self.name(cells))
            merged = [cell or above.get(n, "") for n, cell in enumerate(cells)]
            if (
                not structure
                and _has_number(cells)
                and (structure := paths.find(self.name(merged)))
            ):
                self.rows[index] = number, merged
            if structure:
                found[number] = structure
            above = {n: merged[n] for n in self.path_columns[:-1] if n < len(merged)}
        return found

    def headings(self) -> list[str]:
        return [self.header[1][n] for n in self.path_columns] if self.header else []

    def certainty(self) -> tuple[bool, bool]:
        """Return whether the names are headed as files, and whether they have files' endings."""
        endings = any(_ENDING.search(self.name(cells)) for _, cells in self.rows)
        return bool(_FILE_HEADINGS & {*map(str.lower, self.headings())}), endings


def _layouts(text: list[Line], path: Path) -> Iterator[_Layout]:
    """Yield the layouts that a table may have, the likeliest first."""
    head = "".join(line for _, line in text[: tables.HEAD_LINES])
    for delimiter in (each for each in tables.DELIMITERS if each in head):
        try:
            rows = list(tables.rows(text, delimiter, path))
        except InputError:
            if delimiter == " ":
                continue
            raise
        data = [row for row in rows if any(row[1]) and not row[1][0].startswith("#")]
        if header := _header(rows[: tables.HEAD_LINES], data, delimiter):
            body = [row for row in data if row[0] > header[0] and row[1] != header[1]]
            for columns in _path_columns(header[1], body[: tables.HEAD_LINES]):
                yield _Layout(delimiter, header, list(body), columns)
        else:
            yield _Layout(delimiter, None, [(n, _trimmed(cells)) for n, cells in data])


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max(n for n, cell in enumerate(cells) if cell) + 1]


def _header(head: list[Row], data: list[Row], delimiter: str) -> Row | None:
    """Return the row of words that has the most known headings, or else the last above the data."""
    candidates, first = [], next((row for row in data if _has_number(row[1])), (0, []))
    for number, cells in head:
        is_remark = cells[0].startswith("#")
        cells = [cells[0].lstrip("# "), *cells[1:]]
        if delimiter == " ":  # a unit in brackets belongs to the word before it
            cells = re.split(r" (?![(\[])", " ".join(filter(None, cells)))
        is_words = sum(map(bool, cells)) > 1 and not _has_number(cells)
        fits = len(cells) == len(first[1])
        known = sum(c.lower() in _PATH_HEADINGS or bool(ENERGY_LIKE.match(c)) for c in cells)
        if is_words and (known > 1 or (fits and number < first[0])) and (fits or not is_remark):
            candidates.append(((not is_remark, known, number < first[0], number), cells))
    rank, cells = max(candidates, default=(None, []))
    return (rank[-1], cells) if rank else None


def _has_number(cells: list[str]) -> bool:
    return any(map(_NUMBER.fullmatch, cells))


def _path_columns(headings: list[str], head: list[Row]) -> Iterator[tuple[int, ...]]:
    """Yield the sets of columns that may spell a path, the largest first."""
    words = [_value_name(heading).lower() for heading in headings]
    known = [words.index(word) for word in _PATH_HEADINGS if word in words]
    named = {n for _, cells in head for n, cell in enumerate(cells) if _ENDING.search(cell)}
    others = [
        n
        for n, word in enumerate(words)
        if n not in known and (n in named or (word and not is_quantity(word)))
    ]
    for columns in (known, others):
        for size in range(_MOST_PATH_COLUMNS, 1, -1):
            yield from itertools.combinations(columns[:_MOST_PATH_COLUMNS], size)
        yield from ((n,) for n in columns)


def _best_layout(layouts: Iterable[_Layout], paths: _Paths, path: Path) -> _Layout | None:
    """Return the layout that names the files. Refuse a table that two layouts fit differently."""
    tried: list[tuple[int, _Layout, dict[int, Structure]]] = []
    is_complete = False
    for each in layouts:
        if is_complete and each.delimiter != tried[-1][1].delimiter:
            break
        found = each.match(paths)
        tried.append((count := len({*found.values()}), each, found))
        is_complete |= 0 < count == len(each.rows)
        if 0 < count == len(each.rows) and each.certainty()[0]:
            break
    most = max((count for count, _, _ in tried), default=0)
    rivals = [(each.certainty(), n, each, found) for n, each, found in tried if 2 * n > most]
    if not rivals:
        return None
    certainty, _, best, chosen = max(rivals, key=lambda rival: rival[:2])
    for own_certainty, _, each, found in rivals:
        is_rival = own_certainty == certainty and not {*each.path_columns} <= {*best.path_columns}
        if is_rival and (differing := [n for n in found if chosen.get(n, found[n]) != found[n]]):
            one, other = (shown(", ".join(layout.headings())) for layout in (best, each))
            raise InputError(
                f"{path}, line {differing[0]}: the columns {one} and {other} name different "
                "files. Head only the column that names the structures `file`."
            )
    return best


@dataclass
class EnergyTable:
    """The named values that a table gives each structure. `take` removes a structure's row."""

    path: Path
    energy_key: str | None = "energy"  # the name of its energies among those values, if it has any
    rows: dict[Structure, tuple[str, dict[str, Any]]] = field(default_factory=dict)  # with a label

    def take(self, file: Path, number: int) -> dict[str, Any] | None:
        """Return the values of a file's record, or with the number 0 of its only record."""
        return self.rows.pop((file, number), ("", None))[1]


def read(path: Path, files: list[Path], reading: ReadingState) -> EnergyTable | None:
    """Read the table in the layout by which the most rows name one of the folder's files.

    A table that names none is refused where energies are required.
    """
    paths, text = _Paths(path.parent, files), list(lines(path, reading))
    if (layout := _best_layout(_layouts(text, path), paths, path)) is None:
        bare = (cells for each in _layouts(text, path) if not each.header for _, cells in each.rows)
        case = "header" if any(len(row) > 2 and paths.find(row[0]) for row in bare) else "names"
        example = files[0].relative_to(path.parent).as_posix()
        told = reading.notice("table-unused", case=case, table=path, example=example)
        if reading.frames:
            raise InputError(told)
        return None
    taken = {number for number, _ in [*layout.rows, layout.header or (0, [])]}
    remarks = [
        (number, line)
        for number, line in text
        if number not in taken and (line.startswith("#") or number < layout.rows[0][0])
    ]
    return _filled(path, layout, paths, remarks, reading)


def _filled(
    path: Path, layout: _Layout, paths: _Paths, remarks: list[Line], reading: ReadingState
) -> EnergyTable:
    table, column, unit, unmatched = EnergyTable(path), -1, None, []
    headings = list(map(_value_name, layout.header[1])) if layout.header else []
    for index in layout.path_columns:
        headings[index] = ""
    if headings:
        column, table.energy_key, unit = _energy_column(headings, path, reading) or (-1, None, None)
    unit_line = 0
    if table.energy_key and not unit and "energy_unit" not in headings:
        unit_line, unit = _unit_apart(layout, column, remarks)
    if unit_line:
        reading.notice("energies-read-as", case="unit", unit=unit, table=path.name, line=unit_line)
    for number, line in remarks:
        if number != unit_line:
            pass_over_remark(f"{path.name}, line {number}", line, reading)
    for number, cells in layout.rows:
        place, name = f"{path.name}, line {number}", layout.name(cells)
        if headings and (problem := tables.overflow(cells, headings, layout.delimiter)):
            raise InputError(f"{path}, line {number}: {problem}.")
        label = f"{shown(name)} in line {number}"
        if (structure := paths.find(name)) is None:
            if _has_number(cells):
                unmatched.append(label)
            elif number != unit_line:
                pass_over_remark(place, " ".join(cells), reading)
            continue
        row = tables.named_cells(cells, headings, layout.delimiter, (*layout.path_columns, column))
        if table.energy_key:
            row.discard(table.energy_key)
            has_energy = len(cells) > (column if headings else 1)
            row.values[table.energy_key] = cells[column] if has_energy else None
        stated = row.values.setdefault("energy_unit", unit) if unit else None
        if unit and STATED_ENERGY_UNITS.get(unit_name(stated)) != STATED_ENERGY_UNITS.get(unit):
            raise InputError(f"{path}, line {number}, gives both {unit} and {shown(stated)}.")
        # Quantities are named with the record's own, if nothing takes them.
        idle = (
            key for key in row.values if not (is_quantity(key) or _GROUP_HEADING.fullmatch(key))
        )
        reading.pass_over(place, *row.unread, *idle)
        if table.rows.setdefault(structure, (label, row.values))[1] != row.values:
            raise InputError(f"{path}, line {number}, gives {shown(name)} a second energy.")
    if unmatched:
        reading.notice("rows-unused", case="file", table=path.name, rows=unmatched)
    if layout.delimiter == "," and column >= 0:
        _warn_of_cut_energy([(n, c[column:]) for n, c in layout.rows if c[column:]], path, reading)
    _warn_of_mixed_levels(table, headings, reading)
    return table


def _unit_apart(layout: _Layout, column: int, remarks: list[Line]) -> tuple[int, str | None]:
    """Return the line and the unit of a row of units, or else of a remark on the energies."""
    for number, cells in layout.rows[:1]:
        if column < len(cells) and (match := re.fullmatch(rf"\W*{_UNIT}\W*", cells[column], re.I)):
            return number, unit_name(match[1])
    stated = {
        unit_name(match[2]): number
        for number, line in remarks
        if re.search(rf"energ|unit|\bd?e\b|^\W*(in )?{_UNIT}\W*$", line[:1000], re.I)
        for match in re.finditer(rf"(\d ?)?{_UNIT}", line[:1000], re.I)
        if not match[1] and match[2] != "Au"  # neither "within 5 kcal/mol" nor gold
    }
    return next(((n, unit) for unit, n in stated.items() if len(stated) == 1), (0, None))


def _warn_of_mixed_levels(table: EnergyTable, headings: list[str], reading: ReadingState) -> None:
    """Warn if the rows differ in a column such as `level`, `method` or `basis`."""
    for heading in filter(_LEVEL_HEADING.search, headings if table.energy_key else []):
        cells = (row.get(heading) for _, row in table.rows.values())
        levels = {cell.lower(): shown(cell) for cell in cells if isinstance(cell, str)}
        if len(levels) > 1 and not ENERGY_LIKE.search(heading):
            values = {"heading": shown(heading), "levels": [*levels.values()]}
            reading.notice("levels-mixed", case="table", table=table.path.name, **values)


def _value_name(heading: str) -> str:
    """Return the named value that a heading such as "Total charge" or "2S+1" stands for."""
    name = re.sub(r"[-\s.()\[\]/#]+", "_", heading.lower()).strip("_")
    for key, pattern in _VALUE_HEADINGS.items():
        if re.fullmatch(pattern, name):
            return key
    return name if name.endswith(("charge", "multiplicity")) else heading


def _energy_column(
    headings: list[str], path: Path, reading: ReadingState
) -> tuple[int, str, str | None] | None:
    """Return the column of the references, the name that they get, and its heading's unit."""
    matches = [(n, m) for n, text in enumerate(headings) if (m := _ENERGY_HEADING.fullmatch(text))]
    if matches:
        column, match = min(matches, key=lambda each: (bool(each[1][1]), bool(each[1][2])))
        key = "relative_energy" if match["relative"] and not reading.frames else "energy"
        return column, key, match[2] and unit_name(match[2])
    named = [n for n, text in enumerate(headings) if text and text != "energy_unit"]
    alike = [n for n in named if ENERGY_LIKE.search(headings[n])]
    others = [n for n in named if not is_quantity(headings[n])]
    columns = alike or (others if len(named) == 1 and others == [len(headings) - 1] else [])
    if len(columns) > 1:
        names = ", ".join(shown(headings[n]) for n in columns)
        raise InputError(f"{path} has several energies: {names}. Head the references `energy`.")
    if not columns:
        reading.notice("table-unused", case="column", table=path.name)
        return None
    heading = headings[columns[0]]
    reading.notice("energies-read-as", case="column", heading=shown(heading), table=path.name)
    unit = re.search(_UNIT, heading.replace("_", " "), re.I)
    return columns[0], "energy", unit_name(unit[1]) if unit and unit[1] != "Au" else None


def _warn_of_cut_energy(rows: list[Row], path: Path, reading: ReadingState) -> None:
    """Warn if an energy and the cell after it may be one number, with an unquoted comma.

    Each row is its line's number, and its cells from the energy on. Rows that are as long as one
    with a decimal point in its energy are taken as they stand.
    """
    shortest = min((len(cells) for _, cells in rows if "." in cells[0]), default=0)
    for number, cells in rows:
        text, place = ",".join(cells[:2]), f"{path.name}, line {number}"
        if len(cells) > max(shortest, 1) and _NUMBER_WITH_COMMA.fullmatch(text):
            reading.notice("energy-cut", text=shown(text), place=place, value=cells[0])
