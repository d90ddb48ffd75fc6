"""The JSON of OpenFF's yammbs: minima or torsion scans from QCArchive, read one at a time."""

from __future__ import annotations

import functools
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

from optbench.chem.bond_orders import from_smiles
from optbench.conformer import Ints
from optbench.datasets.file_record import FileRecord, Header, ReadingState, number
from optbench.datasets.formats.json_stream import JsonStream, check_units, other_keys, require
from optbench.datasets.formats.text import opened
from optbench.errors import InputError, RecordError, check_version, shown

HEADER = Header(
    "b3lyp-d3bj/dzvp", energy_unit="kcal/mol", length_unit="angstrom", formation=False, minima=True
)
_SCAN_HEADER = replace(HEADER, minima=False)
_MINIMA, _SCANS = "qm_molecules", "qm_torsions"
_SHARED_KEYS = ("mapped_smiles", "coordinates", "qcarchive_id", "id")


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the entries of `qm_molecules`, or the frames of those of `qm_torsions`."""
    with opened(path, reading) as file:
        text, keys = JsonStream(file, path), []
        if text.peek() not in ("{", "["):
            raise InputError(
                f"{path} is not JSON: it begins with {shown(text.peek())}, not with {{."
            )
        if text.peek() == "{":
            for _ in text.items("{", "}"):
                keys.append(text.key())
                if keys[-1] in (_MINIMA, _SCANS) and text.peek() == "[":
                    records_of = _minimum if keys[-1] == _MINIMA else _scan
                    for place in text.items("[", "]"):
                        check_units(item := text.value(), HEADER, path)
                        yield from records_of(item, f"entry {place}")
                elif keys[-1] == "version":
                    version = text.value()
                    check_version(path, "yammbs data set", 1 if version == "1" else version, 1)
                elif keys[-1] in (_MINIMA, _SCANS, "entries"):  # too long to pass over
                    keys[-1] += "" if keys[-1] == "entries" else " that is no list"
                    break
                elif (value := text.value()) is not None and keys[-1] != "tag":  # the set's name
                    check_units(value, HEADER, path, keys[-1])
                    reading.pass_over(path.name, keys[-1])
        if _MINIMA not in keys and _SCANS not in keys:
            has = f", only {', '.join(map(shown, keys[:8]))}" if keys else ""
            raise InputError(
                f"{path} is JSON of another layout than yammbs's or MLIPAudit's: it has no list "
                f"`{_MINIMA}` or `{_SCANS}`{has}. Convert it with yammbs's QCArchiveDataset, "
                "or to SDF."
            )
        text.expect_end()


def _minimum(item: Any, place: str) -> Iterator[FileRecord]:
    record = FileRecord(place, header=HEADER)
    with record.parsing():
        require(item, "mapped_smiles", "coordinates")
        if "qcarchive_id" in item:
            require(item, "final_energy")
        mapped = str(item["mapped_smiles"])
        record.numbers, record.positions = numbers_of(mapped), item["coordinates"]
        record.own_id = _id_of(item, place)
        record.values = {"mapped_smiles": mapped, "energy": item.get("final_energy")}
        record.unread = other_keys(item, *_SHARED_KEYS, "final_energy")
    yield record


def _scan(item: Any, place: str) -> Iterator[FileRecord]:
    """Yield a scan's frames, whose coordinates and energies are keyed by the angle."""
    try:
        require(item, "mapped_smiles", "coordinates", "energies")
        mapped, name = str(item["mapped_smiles"]), _id_of(item, place)
        numbers, frames, energies = numbers_of(mapped), item["coordinates"], item["energies"]
        if not (frames and isinstance(frames, dict) and isinstance(energies, dict)):
            raise RecordError("its `coordinates` and `energies` must be objects, keyed by angle")
        angles = {key: number(key, "angle") for key in frames}
    except RecordError as error:
        yield FileRecord(place, header=_SCAN_HEADER, problem=str(error))
        return
    shared = {"mapped_smiles": mapped, "scan": name, "dihedral": item.get("dihedral_indices")}
    unread = other_keys(item, *_SHARED_KEYS, "energies", "dihedral_indices")
    unread += tuple(f"the energy at {key}°" for key in other_keys(energies, *frames))
    for key in sorted(angles, key=angles.__getitem__):
        yield FileRecord(
            f"{place} at {angles[key]:g}°",
            numbers,
            frames[key],
            shared | {"energy": energies.get(key)},
            header=_SCAN_HEADER,
            unread=unread,
            own_id=f"{name}_{angles[key]:g}",
        )


def _id_of(item: dict[str, Any], place: str) -> str:
    return str(item.get("qcarchive_id", item.get("id", place)))


@functools.lru_cache(256)
def numbers_of(mapped: str) -> Ints:
    """Return the atomic numbers of a mapped SMILES, which must number every atom."""
    numbers = from_smiles(mapped).numbers
    places = sorted(map(int, re.findall(r":(\d{1,9})\]", mapped)))
    if places != list(range(1, len(numbers) + 1)):
        raise RecordError("its `mapped_smiles` does not number every atom, from 1")
    return numbers
