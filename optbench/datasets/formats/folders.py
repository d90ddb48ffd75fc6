"""Folders: which of their files are read, and how a table or subfolders make them one set.

The structures of one subfolder are one `molecule`. Their charge and spin may be in `.CHRG` and
`.UHF`, and their energies in the files themselves, in a table at the top, or in GMTKN55's `.res`.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from optbench.archives import files_hash
from optbench.datasets.file_record import FileRecord, ReadingState
from optbench.datasets.formats import behara, energy_table, folmsbee, gmtkn55, turbomole
from optbench.datasets.formats.energy_table import EnergyTable, lists_smiles, tables_among
from optbench.datasets.labels import discard_labels
from optbench.datasets.readers import (
    DOCKING_READERS,
    KINDS,
    PUBLISHED_SET_READERS,
    READERS,
    SMILES_READERS,
    TURBOMOLE,
    XYZ,
    outputs_among,
    paths_among,
    records_in,
    stem,
    suffix_of,
)
from optbench.datasets.unused import ENERGY_LIKE, note_unread_files
from optbench.errors import InputError, unreadable

_BESIDE = (*turbomole.STATE_FILES, turbomole.ENERGY_FILE, gmtkn55.NAME)
_COMPARED = ("charge", "chrg", "multiplicity", "mult", "uhf")
_DEEPEST = 3  # levels of subfolders


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the structures of each subfolder in turn."""
    if root := folmsbee.root_of(path):
        yield from folmsbee.read(root, path, reading)
        return
    found, table = _structures(path, reading.frames), _table_of(path, reading)

    @functools.cache
    def reactions(subset: Path) -> dict[str, tuple[str, float]] | None:
        if not (listing := subset / gmtkn55.NAME).is_file():
            return None
        known = gmtkn55.relative_energies(listing, reading)
        if absent := [name for name in known if subset / name not in found]:
            reading.notice("reactions-unused", case="absent", path=listing, folders=absent)
        return known

    for folder, files in found.items():
        inner, state = folder.relative_to(path), dict[str, Any]()
        for above in reversed([inner, *inner.parents]):
            state |= turbomole.state_in(path / above, reading)
        if reading.frames and not table and folder != path and tables_among(_visible(folder)):
            where = {"folder": inner.as_posix(), "example": files[0].relative_to(path).as_posix()}
            reading.notice("rows-unused", case="subfolder", table=path / "energies.csv", **where)
        records, rows = _records(path, files, table, reading)
        name, reaction = inner.as_posix(), dict[str, Any]()
        shared = {"molecule": name} if len(records) > 1 and folder != path else {}
        if reading.frames and folder != path and (known := reactions(folder.parent)) is not None:
            if folder.name not in known:
                reading.notice("records-left-out", case="reaction", folder=name)
                continue
            group, energy = known[folder.name]
            shared = {"molecule": (folder.parent / group).relative_to(path).as_posix()}
            reaction = {"energy": energy, "energy_unit": "kcal/mol"}
        for record, row in zip(records, rows, strict=True):
            if table and row is None:
                # Its own energy must not be compared with the table's for its neighbours.
                if reading.frames and table.energy_key and any(each is not None for each in rows):
                    record.problem = f"the table of energies has no row for {record.own_id}"
                else:
                    reading.count("structures-without-row", record, table=table.path.name)
            if reaction and table and table.energy_key and row is not None:
                record.unread += (f"the energy in {gmtkn55.NAME}",)
                given = reaction | row
            else:
                given = (row or {}) | reaction
            if reaction or (table and table.energy_key and row is not None):
                discard_labels(record, with_forces=bool(given.get("energy_unit")))
            _add(given, record)
            _add(state, record)
            if all(key.lower() != "molecule" for key in record.values):
                record.values |= shared
            yield record
    if table and (left := [label for label, _ in table.rows.values()]):
        reading.notice("rows-unused", case="record", table=table.path.name, rows=left)


def _table_of(path: Path, reading: ReadingState) -> EnergyTable | None:
    """Return the table of energies at the top of a folder, if it names any of its structures."""
    for table in tables_among(_visible(path))[:1]:
        if files := [file for own in _structures(path, reading.frames).values() for file in own]:
            return energy_table.read(table, files, reading)
    return None


def _add(given: dict[str, Any], record: FileRecord) -> None:
    """Give a record values from outside its file. They replace its own, except for its state."""
    for key, value in given.items():
        for own_key, own in record.take_all(key.lower()):
            if str(own).removesuffix(".0") == str(value).removesuffix(".0"):
                continue
            if key.lower() in _COMPARED:  # kept under another spelling, so the two must agree
                record.values[key.swapcase()] = own
            else:
                record.unread += (f"{own_key} in the structure's own file",)
        record.values[key] = value


def _records(
    top: Path, files: list[Path], table: EnergyTable | None, reading: ReadingState
) -> tuple[list[FileRecord], list[dict[str, Any] | None]]:
    """Return the records of some files, each named by its path, and their rows of the table."""
    records, rows = [], []
    for file in files:
        own, name = list(records_in(file, reading)), file.relative_to(top)
        is_folder = file.name == "coord" and file.parent != top
        for number, record in enumerate(own, 1):
            record.place = f"{name.as_posix()}, {record.place}"
            record.own_id = (name.parent if is_folder else name.parent / stem(file)).as_posix()
            record.own_id += f"_{number}" if len(own) > 1 else ""
            rows.append(table.take(file, number if len(own) > 1 else 0) if table else None)
        records += own
    return records, rows


def _structures(path: Path, frames: bool) -> dict[Path, list[Path]]:
    """Return the files of each subfolder, and those at the top if a table of energies is there.

    They are structure files, or else programs' outputs, or else scans and trajectories.
    """
    has_table = bool(tables_among(_visible(path)))

    def search(files_in: Callable[[Path], list[Path]]) -> dict[Path, list[Path]]:
        top = files_in(path) if has_table else []
        return ({path: top} if top else {}) | dict(_subfolders(path, files_in))

    found = search(_structure_files)
    if not found or (frames and not has_table and _has_only_side_files(found)):
        found = search(lambda folder: outputs_among(_plain(folder))) or found
    return found or search(lambda folder: paths_among(_plain(folder)))


def _has_only_side_files(found: dict[Path, list[Path]]) -> bool:
    folder, files = next(iter(found.items()))
    return not folder.with_name(gmtkn55.NAME).is_file() and _are_side_files(files)


def _plain(folder: Path) -> list[Path]:
    return [each for each in _visible(folder) if each.is_file()]


def _subfolders(
    folder: Path, files_in: Callable[[Path], list[Path]], depth: int = 1
) -> Iterator[tuple[Path, list[Path]]]:
    """Yield each subfolder that holds structures, with their files. It is searched no deeper."""
    for inner in filter(Path.is_dir, _visible(folder)):
        if files := files_in(inner):
            yield inner, files
        elif depth < _DEEPEST:
            yield from _subfolders(inner, files_in, depth + 1)


def files_read(path: Path, frames: bool = False) -> list[Path]:
    """Return every file that decides the set, or none if it holds no structures."""
    if root := folmsbee.root_of(path):
        return folmsbee.files_read(root, path)
    found = _structures(path, frames)
    folders = {a for folder in found for a in (folder, *folder.parents) if a.is_relative_to(path)}
    beside = [folder / name for folder in folders for name in _BESIDE] + tables_among(
        _visible(path)
    )
    structures = [file for files in found.values() for file in files]
    return structures and [*structures, *filter(Path.is_file, beside)]


def _files_not_read(path: Path, frames: bool) -> set[Path]:
    """Return the files and folders that are passed over, in the folders that the set lies in."""
    top = path.resolve() if folmsbee.root_of(path) else path
    read = (file for file in files_read(path, frames) if file.is_relative_to(top))
    known = {path / file.relative_to(top) for file in read}
    folders = {above for file in known for above in file.parents if above.is_relative_to(path)}
    idle = {*tables_among(_visible(path))[1:]} | {
        file
        for file in known
        if (file.name == turbomole.ENERGY_FILE and file.with_name("coord") not in known)
        or (file.name == gmtkn55.NAME and not frames)
    }
    return {each for folder in folders for each in _visible(folder)} - known - folders | idle


def folder_hash(path: Path, frames: bool = False) -> str:
    """Return the hash of the files that are read, which is that of an archive of them."""
    root = folmsbee.root_of(path) or path
    try:
        return files_hash((f.relative_to(root).as_posix(), f) for f in files_read(path, frames))
    except OSError as error:
        raise unreadable(Path(error.filename or path), error) from error


def files_of(folder: Path, reading: ReadingState) -> tuple[Path, ...]:
    """Return a folder's files of molecules, or the folder itself if it is read as a whole."""

    try:
        inside = _visible(folder)
        plain = [each for each in inside if not each.is_dir()]
        files = [each for each in plain if suffix_of(each) in READERS]
        for table in tables_among(plain)[:1]:
            is_list = not reading.frames and lists_smiles(table, reading)
            if not is_list and _table_of(folder, reading.anew()):
                return (folder,)
        if reading.frames:
            own, outputs = _structure_files(folder), outputs_among(plain)
            if outputs and (not own or _are_side_files(own)):
                return tuple(outputs)
            if own:  # a list of SMILES has no frames
                files = [f for f in files if suffix_of(f) not in SMILES_READERS]
        files = files or [each for each in plain if suffix_of(each) in DOCKING_READERS]
        files = files or [each for each in plain if behara.is_layout(each)][:1]
        is_nested = not files or (reading.frames and not _structure_files(folder))
        if len(plain) < len(inside) and is_nested and files_read(folder, reading.frames):
            return (folder,)
        files = files or outputs_among(plain) or paths_among(plain)
        for suffix in reversed(PUBLISHED_SET_READERS):
            files = files or [each for each in plain if suffix_of(each) == suffix]
    except OSError as error:
        raise unreadable(folder, error) from error
    if not files:
        raise InputError(f"The folder {folder} holds no molecules. A file must be {KINDS}.")
    return tuple(files)


def tell_of_unread_files(
    given: Path, folder: Path, files: tuple[Path, ...], reading: ReadingState
) -> None:
    """Name what a folder holds besides the `files` of its set."""
    has_docking = False
    if files == (folder,):
        others = _files_not_read(folder, reading.frames)
    else:
        others = {*_visible(folder)} - {*files, reading.energies_file}
        has_docking = any(suffix_of(each) in DOCKING_READERS for each in others)
        if folder / "coord" in files:
            others.discard(folder / turbomole.ENERGY_FILE)
        if any(READERS.get(suffix_of(each)) != TURBOMOLE for each in files):
            others |= {each for name in turbomole.STATE_FILES if (each := folder / name).is_file()}
    tables = (each for each in others if each.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx"))
    has_table = any(ENERGY_LIKE.search(each.name) for each in tables)
    case = ("both" if has_table else "docking") if has_docking else "table" * has_table
    note_unread_files(given, folder, others, reading, case)


def _structure_files(folder: Path) -> list[Path]:
    """Return the files with coordinates in one subfolder of a set, without copies in other formats.

    Turbomole's `coord` stands alone. Of files with one stem, XYZ is taken first.
    """
    kinds = READERS | DOCKING_READERS
    suffixes = kinds.keys() - SMILES_READERS
    found = [each for each in _visible(folder) if suffix_of(each) in suffixes and each.is_file()]
    if folder / "coord" in found:
        return [folder / "coord"]
    found.sort(key=lambda each: kinds[suffix_of(each)] == XYZ)
    return sorted({stem(each): each for each in found}.values())


def _are_side_files(files: list[Path]) -> bool:
    """Return whether structure files only accompany programs' outputs, which are read instead.

    They do unless the first is Turbomole's, or states an energy and is no copy that ORCA left.
    """
    try:
        first = next(records_in(files[0], ReadingState()))
    except InputError:
        return False
    has_energy = any(map(ENERGY_LIKE.search, first.values))
    return files[0].name != "coord" and (not has_energy or "ORCA-job" in first.comment)


def _visible(folder: Path) -> list[Path]:
    """Return what a folder holds, in order, without hidden files."""
    try:
        return sorted(each for each in folder.iterdir() if not each.name.startswith("."))
    except OSError as error:
        raise unreadable(folder, error) from error
