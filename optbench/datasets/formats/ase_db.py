"""ASE's SQLite databases, streamed. They are opened with `sqlite3`, which can be read-only."""

from __future__ import annotations

import contextlib
import itertools
import json
import math
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from optbench.chem.molecule import check_size
from optbench.datasets.file_record import FileRecord, Header, ReadingState
from optbench.datasets.options import unit_name
from optbench.errors import InputError, RecordError, check_version, unreadable
from optbench.levels import stored_level

MAGIC = b"SQLite format 3\0"
LAYOUT_VERSION = 1
_CORRECTED = 2  # the first `level_revision` without the faults of `levels.corrections`

_COLUMNS = (
    "id, numbers, positions, pbc, initial_charges, initial_magmoms, energy, forces, "
    "key_value_pairs, data"
)
# The other columns that a row may fill. ASE writes a cell of zeros, and "{}" for no parameters.
_UNREAD = (
    "cell", "constraints", "masses", "tags", "momenta", "free_energy", "stress", "dipole",
    "magmoms", "magmom", "charges", "calculator_parameters",
)  # fmt: skip
_METADATA = ("optbench", "_property_unit_dict", "_distance_unit", "atomrefs")
# What decoding bytes that ASE did not write can raise.
_DAMAGE = (
    ArithmeticError, AttributeError, LookupError, RecursionError, SyntaxError, TypeError,
    ValueError,
)  # fmt: skip


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the rows in the order of their ids."""
    try:
        _check_not_truncated(path)
        with _opened(path) as db:
            tables = db.execute("SELECT name FROM sqlite_master WHERE type = 'table'").fetchall()
            if ("systems",) not in tables:
                raise InputError(
                    f"{path} is an SQLite file but not an ASE database. Of ∇²DFT's files, take an "
                    "energy database, not a Hamiltonian one."
                )
            header = _header(db, path, reading) if ("information",) in tables else Header()
            present = {column[1] for column in db.execute("PRAGMA table_info(systems)")}
            others = [name for name in _UNREAD if name in present]
            query = f"SELECT {', '.join([*others, _COLUMNS])} FROM systems ORDER BY id"
            for row in db.execute(query):
                record = _record(row[len(others) :], header)
                record.unread += tuple(itertools.compress(others, map(_is_filled, row)))
                yield record
    except (sqlite3.Error, UnicodeError, MemoryError) as error:
        raise InputError(f"{path} is a damaged database ({error}). Copy it again.") from error
    except OSError as error:
        raise unreadable(path, error) from error


def our_metadata(path: Path) -> dict[str, Any]:
    """Return what optbench recorded in a database, or nothing if the file is of any other kind."""
    try:
        with _opened(path) as database:
            query = "SELECT value FROM information WHERE name = 'metadata'"
            return dict(json.loads(database.execute(query).fetchone()[0])["optbench"])
    except (sqlite3.Error, OSError, ValueError, KeyError, TypeError):
        return {}


def _opened(path: Path) -> contextlib.closing[sqlite3.Connection]:
    # `immutable` takes no lock and makes no file, but would miss a write-ahead log.
    mode = "mode=ro" if Path(f"{path}-wal").exists() else "mode=ro&immutable=1"
    uri = f"{path.resolve().as_uri()}?{mode}"
    return contextlib.closing(sqlite3.connect(uri, uri=True, check_same_thread=False))


def _check_not_truncated(path: Path) -> None:
    """Compare the file's size with its header's, as SQLite may notice a cut late or never."""
    with path.open("rb") as file:
        head = file.read(100)
    if not head.startswith(MAGIC):
        raise InputError(f"{path} is not an ASE database: it does not begin as SQLite files do.")
    page = int.from_bytes(head[16:18])
    expected = (65536 if page == 1 else page) * int.from_bytes(head[28:32])
    size = path.stat().st_size
    if len(head) < 100 or (head[24:28] == head[92:96] and size < expected):
        raise InputError(f"{path} is truncated: it ends after {size:,} bytes. Copy it again.")


def _is_filled(cell: object) -> bool:
    return any(cell) if isinstance(cell, bytes) else cell not in (None, 0, "{}", "[]", "null")


def _header(db: sqlite3.Connection, path: Path, reading: ReadingState) -> Header:
    row = db.execute("SELECT value FROM information WHERE name = 'metadata'").fetchone()
    try:
        metadata = json.loads(row[0]) if row else {}
        ours = metadata.get("optbench", {})
        check_version(path, "set", ours.get("version", LAYOUT_VERSION), LAYOUT_VERSION)
        reading.pass_over("the metadata", *(key for key in metadata if key not in _METADATA))
        units = metadata.get("_property_unit_dict") or {}
        atoms = np.array((metadata.get("atomrefs") or {}).get("energy", []), dtype=np.float64)
        if not np.isfinite(atoms).all():
            raise ValueError("atomrefs must be finite")
        return Header(
            level=stored_level(ours["level"]).name if "level" in ours else None,
            engine=str(ours["engine"]) if "engine" in ours else None,
            energy_unit=_unit(units.get("energy")),
            length_unit=_unit(metadata.get("_distance_unit")),
            force_unit=_unit(units.get("forces")),
            formation={"formation": True, "total": False, None: None}[ours.get("energies")],
            atom_energies={z: value for z, value in enumerate(atoms.ravel().tolist()) if value},
            saddle_points=frozenset(map(str, ours.get("saddle_points", ()))),
            uncorrected="level" in ours and ours.get("level_revision", 1) < _CORRECTED,
        )
    except _DAMAGE as error:
        raise InputError(
            f"The metadata of {path} is damaged ({error!r}). Copy it again."
        ) from error


def _unit(stated: object) -> str | None:
    return None if stated is None else unit_name(stated)


def _record(row: tuple[Any, ...], header: Header) -> FileRecord:
    id, numbers, positions, pbc, charges, moments, energy, forces, keys, data = row
    record = FileRecord(f"row {id}", header=header)
    try:
        record.values = values = {**_data(data)}
        for name, value in json.loads(keys or "{}").items():
            record.put(name, value)
        record.numbers = np.frombuffer(numbers or b"", "<i4").astype(np.int64)
        check_size(len(record.numbers))
        record.positions = np.frombuffer(positions, "<f8").reshape(len(record.numbers), 3)
        if pbc:
            values["pbc"] = True
        for name, blob in (("initial_charges", charges), ("initial_magmoms", moments)):
            if blob:
                record.put(name, np.frombuffer(blob, "<f8"))
        in_data = values.keys() & {"energy", "initial_energy", "forces"}
        if not in_data and (energy is not None or forces):  # a calculator's results
            record.usual_energy_unit = "ev"
            values.update(energy=energy, forces=np.frombuffer(forces, "<f8") if forces else None)
        elif "moses_id" in values:
            record.usual_energy_unit = "hartree"
        if in_data and (energy is not None or forces):
            record.unread += ("its calculator's energy and forces",)
    except RecordError as error:
        record.problem = str(error)
    except _DAMAGE:
        record.problem = "it is damaged; copy the file again"
    return record


def _data(stored: bytes | str | None) -> Any:
    """Decode `row.data`: arrays, then JSON that points to them. Before version 9, only JSON."""

    def array(table: dict[str, Any]) -> Any:
        if "__ndarray__" not in table:
            return table
        shape, kind, content = table["__ndarray__"]
        if isinstance(stored, str):
            return np.array(content).reshape(shape)
        return np.frombuffer(stored or b"", kind, math.prod(map(int, shape)), content).reshape(
            shape
        )

    if not stored:
        return {}
    text = stored[int.from_bytes(stored[:8], "little") :] if isinstance(stored, bytes) else stored
    return json.loads(text, object_hook=array) or {}
