"""MLIPAudit's JSON: an object of dihedral scans by name, or a list of molecules' conformers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.datasets.file_record import FileRecord, Header, ReadingState, number
from optbench.datasets.formats.json_stream import JsonStream, check_units, other_keys, require
from optbench.datasets.formats.text import atomic_numbers, opened
from optbench.datasets.options import unit_name
from optbench.errors import RecordError

HEADER = Header(energy_unit="kcal/mol", length_unit="angstrom", formation=False, minima=False)
_NEEDED = ("atom_symbols", "conformer_coordinates", "dft_energy_profile")
_OPTIONAL = ("smiles", "charge", "multiplicity")
_UNITS = ("energy_unit", "length_unit")


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the frames of each scan or molecule."""
    with opened(path, reading) as file:
        text = JsonStream(file, path)
        is_named = text.peek() == "{"
        for count in text.items(*("{}" if is_named else "[]")):
            name = text.key() if is_named else f"entry {count}"
            entry = text.value()
            own = entry if isinstance(entry, dict) else {}
            units: dict[str, Any] = {key: unit_name(own[key]) for key in _UNITS if own.get(key)}
            header = replace(HEADER, **units)
            check_units(entry, header, path, "" if "atom_symbols" in own else name)
            try:
                yield from _frames(name, entry, header)
            except RecordError as error:
                yield FileRecord(name, header=HEADER, problem=str(error))
        text.expect_end()


def _frames(name: str, entry: Any, header: Header) -> list[FileRecord]:
    require(entry, *_NEEDED)
    numbers = atomic_numbers(entry["atom_symbols"], "atom_symbols")
    frames, profile = entry["conformer_coordinates"], entry["dft_energy_profile"]
    if not (isinstance(frames, list) and isinstance(profile, list)) or not (
        len(frames) == len(profile) > 0
    ):
        raise RecordError(
            "its `conformer_coordinates` and `dft_energy_profile` are not lists of one length"
        )
    shared = {key: entry.get(key) for key in _OPTIONAL if key in entry}
    shared["molecule"] = entry.get("molecule_name")
    if (atoms := entry.get("torsion_atom_indices")) is not None:
        shared |= {"scan": name, "dihedral": atoms}
    name = str(name if atoms else shared["molecule"] or name)
    unread = other_keys(
        entry, *_NEEDED, *_OPTIONAL, *_UNITS, "molecule_name", "torsion_atom_indices"
    )
    records = []
    for count, (positions, stated) in enumerate(zip(frames, profile, strict=True), 1):
        values = shared | {"energy": stated}
        if isinstance(stated, list) and len(stated) == 2:
            values |= {"dihedral_angle": number(stated[0], "angle"), "energy": stated[1]}
        record = FileRecord(f"{name}, frame {count}", numbers, positions, values, header=header)
        record.own_id, record.unread = f"{name}_{count}", unread
        records.append(record)
    return records
