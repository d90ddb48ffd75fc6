"""A set as a folder with a subfolder for each molecule, or for each structure.

The structures of one subfolder are one `molecule`. Their charge and spin may be in `.CHRG` and
`.UHF`, and their energies in the files themselves, in a table at the top, or in GMTKN55's `.res`.
"""

from __future__ import annotations

import csv
import functools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optbench.archives import files_hash
from optbench.datasets.file_record import FileRecord, ReadingState, has_ambiguous_comma
from optbench.datasets.formats import folmsbee, gmtkn55, turbomole
from optbench.datasets.formats.text import lines
from optbench.datasets.readers import records_in, stem
from optbench.datasets.sources import structure_files, visible
from optbench.errors import InputError, shown, unreadable

_TABLES = ("energies.csv", "energies.tsv", "energies.txt")
_BESIDE = (*turbomole.STATE_FILES, turbomole.ENERGY_FILE, gmtkn55.NAME)
_ENERGY_HEADING = re.compile(r"(rel(ative)?[_ ])?energy(_\w+| \(.+\))?")
_PATH_HEADINGS = ("molecule", "folder", "path", "file", "conformer", "name", "id")
_FILE_ENDING = re.compile(r"/coord$|\.(xyz|extxyz|sdf|mol2?|pdb)$")
_NUMBER_WITH_COMMA = re.compile(r"[-+−]?\d+,(?!0$)\d+(\.\d*)?([eE][-+]?\d+)?")
_DEEPEST = 3  # levels of subfolders


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the structures of each subfolder in turn."""
    if root := folmsbee.root_of(path):
        yield from folmsbee.read(root, path, reading)
        return
    table, is_used = _energy_table(path, reading), False

    @functools.cache
    def reactions(subset: Path) -> dict[str, tuple[str, float]] | None:
        listing = subset / gmtkn55.NAME
        return gmtkn55.relative_energies(listing, reading) if listing.is_file() else None

    for folder, files in _subfolders(path):
        name, state = folder.relative_to(path).as_posix(), dict[str, Any]()
        for above in reversed([folder, *folder.parents[: name.count("/") + 1]]):
            state |= turbomole.state_in(above, reading)
        records = _records(name, files, reading)
        shared: dict[str, Any] = {"molecule": name} if len(records) > 1 else {}
        if reading.frames and (known := reactions(folder.parent)) is not None:
            if folder.name not in known:
                reading.note("no reaction", f"Left out, as in no reaction: folders such as {name}.")
                continue
            group, energy = known[folder.name]
            group = (folder.parent / group).relative_to(path).as_posix()
            shared = {"molecule": group, "energy": energy, "energy_unit": "kcal/mol"}
        listed = reading.frames and any(record.own_id in table for record in records)
        is_used |= listed
        for record in records:
            given = shared | table.get(str(record.own_id), {})
            if listed and record.own_id not in table:  # its own energy may have another zero
                record.problem = f"the table of energies has no row for {record.own_id}"
            if given.keys() - {"molecule"}:  # the references, in place of what a program left
                record.take("energy", "energy_hartree", "energy_unit")
                record.usual_energy_unit = None
            record.values = given | state | record.values
            yield record
    if reading.frames and _table_in(path) and not is_used:
        raise InputError(
            f"No row of {_table_in(path)} names a structure. Give it the columns `file`, as in "
            "butane/anti.xyz, and `energy`."
        )


def _records(name: str, files: list[Path], reading: ReadingState) -> list[FileRecord]:
    """Return the records of a subfolder, each named by its path."""
    records = []
    for file in files:
        own = list(records_in(file, reading))
        for number, record in enumerate(own, 1):
            record.place = f"{name}/{file.name}, {record.place}"
            record.own_id = name if file.name == "coord" else f"{name}/{stem(file)}"
            record.own_id += f"_{number}" if len(own) > 1 else ""
        records += own
    return records


def _subfolders(folder: Path, depth: int = 1) -> Iterator[tuple[Path, list[Path]]]:
    """Yield each subfolder that holds structures, with their files. It is searched no deeper."""
    for inner in filter(Path.is_dir, visible(folder)):
        if files := structure_files(inner):
            yield inner, files
        elif depth < _DEEPEST:
            yield from _subfolders(inner, depth + 1)


def _table_in(folder: Path) -> Path | None:
    return next((folder / name for name in _TABLES if (folder / name).is_file()), None)


def _energy_table(folder: Path, reading: ReadingState) -> dict[str, dict[str, str]]:
    """Return the named value that each row of the table gives, by the id of its structure.

    A row has the structure's path, whole or in several cells, and its energy. Without a header,
    the energy comes last.
    """
    table: dict[str, dict[str, str]] = {}
    if (path := _table_in(folder)) is None:
        return table
    key, column, naming, width = "energy", -1, None, None
    comma_rows: list[tuple[int, list[str]]] = []
    for number, line in lines(path, reading):
        separator = next((mark for mark in "\t;," if mark in line), None)
        cells = _cells(line, separator)
        if sum(map(bool, cells)) < 2 or line.startswith("#"):
            continue
        headings = [] if table else [cell.lower() for cell in cells]
        if found := [cell for cell in headings if _ENERGY_HEADING.fullmatch(cell)]:
            key, column, width = found[0], headings.index(found[0]), len(headings)
            naming = [headings.index(word) for word in _PATH_HEADINGS if word in headings]
            continue
        cells += [""] * (max([column, *(naming or ())]) + 1 - len(cells))
        energy = cells[column]
        if separator == "," and width and any(cells[width:]):
            raise InputError(
                f"{path}, line {number}, has more cells than the header. Write numbers with a "
                "decimal point and no commas, and put any text with a comma in quotes."
            )
        if separator == "," and has_ambiguous_comma(energy):
            raise InputError(
                f"{path}, line {number}: the comma in {shown(energy)} may mark decimals or "
                "thousands. Write numbers with a decimal point and no commas."
            )
        if separator == "," and width:
            comma_rows.append((number, cells[column:]))
        parts = [cells[n] for n in naming] if naming else cells[:column]
        name = _FILE_ENDING.sub("", "/".join(filter(None, parts)).replace("\\", "/"))
        if table.setdefault(name, {key: energy}) != {key: energy}:
            raise InputError(f"{path}, line {number}, gives {shown(name)} a second energy.")
    _warn_of_cut_energy(comma_rows, path, reading)
    return table


def _warn_of_cut_energy(
    rows: list[tuple[int, list[str]]], path: Path, reading: ReadingState
) -> None:
    """Warn if an energy and the cell after it may be one number, with an unquoted comma.

    Each row is its line's number, and its cells from the energy on. Rows that are as long as one
    with a decimal point in its energy are taken as they stand.
    """
    shortest = min((len(cells) for _, cells in rows if "." in cells[0]), default=0)
    for number, cells in rows:
        if len(cells) > shortest and _NUMBER_WITH_COMMA.fullmatch(text := ",".join(cells[:2])):
            reading.warn(
                "cut energy",
                f"An energy may have been cut at a comma: {shown(text)} in {path.name}, line "
                f"{number}, was read as {cells[0]} and a further cell. Write energies with a "
                "decimal point and no commas.",
            )
            return


def _cells(line: str, separator: str | None) -> list[str]:
    """Split a line at a separator that is not in quotes, or else at white space."""
    text = line.strip("\r\n") if separator else " ".join(line.split())
    try:
        cells = next(csv.reader([text], delimiter=separator or " ", skipinitialspace=True), [])
    except csv.Error:  # a cell too long to be a path or a number
        return []
    return [cell.strip() for cell in cells]


def files_read(path: Path) -> list[Path]:
    """Return every file that decides the set, or none if its subfolders hold no structures."""
    if root := folmsbee.root_of(path):
        return folmsbee.files_read(root, path)
    found = dict(_subfolders(path))
    folders = {a for folder in found for a in (folder, *folder.parents) if a.is_relative_to(path)}
    beside = [folder / name for folder in folders for name in _BESIDE] + [path / t for t in _TABLES]
    structures = [file for files in found.values() for file in files]
    return structures and [*structures, *filter(Path.is_file, beside)]


def folder_hash(path: Path) -> str:
    """Return the hash of the files that are read, which is that of an archive of them."""
    root = folmsbee.root_of(path) or path
    try:
        return files_hash(
            (f.relative_to(root).as_posix(), f.read_bytes()) for f in files_read(path)
        )
    except OSError as error:
        raise unreadable(Path(error.filename or path), error) from error
