"""Turbomole's `coord`, with the files that go beside it: `.CHRG`, `.UHF` and `energy`."""

from __future__ import annotations

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from optbench.chem.molecule import check_size
from optbench.datasets.file_record import FileRecord, ReadingState, to_float
from optbench.datasets.formats.text import element, lines
from optbench.errors import InputError, RecordError, shown

STATE_FILES = {".CHRG": "chrg", ".UHF": "uhf"}  # each with the named value that it gives
ENERGY_FILE = "energy"
_GROUPS = ("$coord", "$periodic", "$eht", "$end")


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the one structure of a file."""
    record = FileRecord("its $coord", named_by_file=True, values=state_in(path.parent, reading))
    with record.parsing():
        _read_groups(_groups(path, reading), record)
    if path.name == "coord" and (beside := path.with_name(ENERGY_FILE)).is_file():
        _, cycles = _groups(beside, reading).get("$energy", ("", []))
        if cycles and len(cycles[-1]) > 1:  # each row is a cycle's number and its total energy
            record.values["energy_hartree"] = cycles[-1][1]
        else:
            record.unread += ("the file `energy`, which has no $energy",)
    yield record


def state_in(folder: Path, reading: ReadingState) -> dict[str, Any]:
    """Return the charge and the number of unpaired electrons that a folder's files state."""
    state = {}
    for name, key in STATE_FILES.items():
        if (path := folder / name).is_file():
            text = " ".join(line for _, line in lines(path, reading)).strip().replace("−", "-")
            if not re.fullmatch(r"[-+]?[0-9]{1,3}(\.0*)?", text):
                raise InputError(f"{path} holds {shown(text)}. It must hold one whole number.")
            state[key] = int(float(text))
    return state


def _groups(path: Path, reading: ReadingState) -> dict[str, tuple[str, list[list[str]]]]:
    """Return each data group by its keyword: the rest of that line, and the rows that follow."""
    groups: dict[str, tuple[str, list[list[str]]]] = {}
    rows: list[list[str]] = []
    for _, line in lines(path, reading):
        first, *rest = line.partition("#")[0].lower().split() or [""]
        if first.startswith("$"):
            groups[first] = " ".join(rest), (rows := [])
        elif first:
            rows.append([first, *rest])
    return groups


def _read_groups(groups: dict[str, tuple[str, list[list[str]]]], record: FileRecord) -> None:
    if "$coord" not in groups:
        raise RecordError("there is none, so it is not a file of Turbomole's")
    if list(groups)[-1] == "$coord":
        raise RecordError("no $end follows it, so the file may be truncated")
    options, rows = groups["$coord"]
    check_size(len(rows))
    try:
        record.positions = np.array([[to_float(row[axis]) for axis in range(3)] for row in rows])
        record.numbers = np.array([element(row[3]) for row in rows])
    except (ValueError, IndexError):
        raise RecordError("each of its lines must hold x, y, z and an element") from None
    record.length_unit = "angstrom" if "ang" in options else "bohr"
    record.values["pbc"] = "frac" in options or groups.get("$periodic", ("0",))[0] != "0"
    for key, value in re.findall(r"(charge|unpaired)\s*=\s*(\S+)", groups.get("$eht", ("",))[0]):
        # Each name differs from that of `.CHRG` or `.UHF`, so that the two are compared.
        record.values["charge" if key == "charge" else "UHF"] = value
    record.unread += tuple(name for name in groups if name not in _GROUPS)
    if any(row[4:] for row in rows):
        record.unread += ("the marks of frozen atoms",)
