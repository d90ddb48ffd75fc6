"""The torsion scans of Behara et al.: one JSON file of geometries, and one of a method's energies.

Both are objects keyed by the scan's number, in Bohr and Hartree (MobleyLab/qm-theory-benchmark).
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optbench.datasets.file_record import FileRecord, Header, ReadingState, number
from optbench.datasets.formats.json_stream import JsonStream
from optbench.datasets.formats.text import opened
from optbench.datasets.formats.yammbs import numbers_of, require
from optbench.errors import InputError, RecordError

LEVEL = "ccsd(t)/cbs"
_REFERENCE_FILES = "*ccsd*single_points_data.json"


def is_layout(path: Path) -> bool:
    """Return whether a file is JSON whose first value has `metadata` and the scans' keys."""
    if path.suffix.lower() != ".json" or not path.is_file():
        return False
    with opened(path, ReadingState()) as file:
        head = file.read(8192)
    return '"dihedral scanned"' in head and '"metadata"' in head


def energies_beside(path: Path) -> Path:
    """Return the file of coupled-cluster energies in the folder of the geometries."""
    if found := sorted(path.parent.glob(_REFERENCE_FILES)):
        return found[0]
    raise InputError(
        f"{path} holds Behara's geometries, and its folder has no {_REFERENCE_FILES} with their "
        "energies. Copy that there, or give a card with `file` and `energies_file`."
    )


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield each scan's frames, with the energies of `reading.energies_file`."""
    source = reading.energies_file or energies_beside(path)
    level = LEVEL if "ccsd" in source.name else None
    header = Header(level, energy_unit="hartree", length_unit="bohr", formation=False, minima=False)
    energies = dict(_entries(source, reading))
    for name, scan in _entries(path, reading):
        try:
            yield from _frames(name, scan, _by_angle(energies.get(name), source), header)
        except RecordError as error:
            yield FileRecord(f"scan {name}", header=header, problem=str(error))


def _entries(path: Path, reading: ReadingState) -> Iterator[tuple[str, Any]]:
    with opened(path, reading) as file:
        text = JsonStream(file, path)
        for _ in text.items("{", "}"):
            name = str(text.value())
            text.expect(":")
            yield name, text.value()


def _by_angle(entry: Any, source: Path) -> dict[float, Any]:
    try:
        return _paired(entry, "total energies")
    except RecordError as error:
        raise RecordError(f"in {source.name}, {error}") from None


def _paired(entry: Any, key: str) -> dict[float, Any]:
    """Return one of an entry's lists, keyed by the entry's angles."""
    require(entry, "angles", key)
    angles, values = entry["angles"], entry[key]
    if not (isinstance(angles, list) and isinstance(values, list) and len(angles) == len(values)):
        raise RecordError(f"its `angles` and `{key}` are not lists of one length")
    return {number(angle, "angle"): value for angle, value in zip(angles, values, strict=True)}


def _frames(
    name: str, scan: Any, energies: dict[float, Any], header: Header
) -> Iterator[FileRecord]:
    require(scan, "metadata")
    require(facts := scan["metadata"], "mapped_smiles")
    mapped = str(facts["mapped_smiles"])
    shared = {
        "mapped_smiles": mapped,
        "scan": name,
        "dihedral": facts.get("dihedral scanned"),
        "charge": facts.get("mol_charge"),
        "multiplicity": facts.get("mol_multiplicity"),
    }
    for angle, positions in _paired(scan, "final_geometries").items():
        values, place = shared | {"energy": energies.get(angle)}, f"scan {name} at {angle:g}°"
        yield FileRecord(
            place, numbers_of(mapped), positions, values, header=header, own_id=f"{name}_{angle:g}"
        )
