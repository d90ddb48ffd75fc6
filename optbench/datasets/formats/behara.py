"""The torsion scans of Behara et al.: one JSON file of geometries, and one of a method's energies.

Both are objects keyed by the scan's number, in Bohr and Hartree (MobleyLab/qm-theory-benchmark).
"""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optbench.datasets.file_record import FileRecord, Header, ReadingState, number
from optbench.datasets.formats.json_stream import JsonStream, check_units, other_keys, require
from optbench.datasets.formats.text import opened
from optbench.datasets.formats.yammbs import numbers_of
from optbench.errors import InputError, RecordError

LEVEL = "ccsd(t)/cbs"
_REFERENCE_FILES = "*ccsd*single_points_data.json"
_METADATA = {
    "dihedral scanned": "dihedral",
    "mol_charge": "charge",
    "mol_multiplicity": "multiplicity",
}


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
    energies = dict(_entries(source, header, reading))
    for name, scan in _entries(path, header, reading):
        try:
            entry = energies.pop(name, None)
            by_angle = _by_angle(entry, source)
            reading.pass_over(source.name, *other_keys(entry, "angles", "total energies"))
            yield from _frames(name, scan, by_angle, header)
        except RecordError as error:
            yield FileRecord(f"scan {name}", header=header, problem=str(error))
    reading.pass_over(source.name, *(f"the energies of scan {name}" for name in energies))


def _entries(path: Path, header: Header, reading: ReadingState) -> Iterator[tuple[str, Any]]:
    with opened(path, reading) as file:
        text = JsonStream(file, path)
        for _ in text.items("{", "}"):
            name, entry = text.key(), text.value()
            check_units(entry, header, path, name)
            yield name, entry
        text.expect_end()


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
    paired = {number(angle, "angle"): value for angle, value in zip(angles, values, strict=True)}
    if len(paired) < len(angles):
        raise RecordError("its `angles` name one angle twice")
    return paired


def _frames(
    name: str, scan: Any, energies: dict[float, Any], header: Header
) -> Iterator[FileRecord]:
    require(scan, "metadata")
    require(facts := scan["metadata"], "mapped_smiles")
    mapped = str(facts["mapped_smiles"])
    shared = {"mapped_smiles": mapped, "scan": name}
    shared |= {own: facts.get(key) for key, own in _METADATA.items()}
    frames = _paired(scan, "final_geometries")
    unread = other_keys(scan, "metadata", "angles", "final_geometries")
    unread += other_keys(facts, "mapped_smiles", *_METADATA)
    unread += tuple(f"the energy at {angle:g}°" for angle in energies if angle not in frames)
    for angle, positions in frames.items():
        values, place = shared | {"energy": energies.get(angle)}, f"scan {name} at {angle:g}°"
        record = FileRecord(place, numbers_of(mapped), positions, values, header=header)
        record.own_id, record.unread = f"{name}_{angle:g}", unread
        yield record
