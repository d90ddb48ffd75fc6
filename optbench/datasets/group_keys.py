"""The named values that put a frame in a group: `molecule`, `scan` and `dihedral`."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import Conformer
from optbench.errors import RecordError, shown

if TYPE_CHECKING:
    from optbench.datasets.file_record import FileRecord

Dihedral = tuple[int, ...]  # four atoms, counted from 0


def spell_group_keys(record: FileRecord) -> None:
    """Give a record's group keys their one spelling, as text."""
    for key in ("molecule", "scan"):
        if (name := record.take(key)) is not None:
            record.values[key] = " ".join(str(name).split())
    atoms = record.take("dihedral", "dihedral_indices")
    if isinstance(atoms, float):  # the angle, which the coordinates give too
        record.values["dihedral_angle"] = atoms
    elif atoms is not None:
        assert record.numbers is not None
        record.values["dihedral"] = written(parse_dihedral(atoms, len(record.numbers)))


def parse_dihedral(value: object, size: int) -> Dihedral:
    """Return the four atoms that a list or a text names, in a molecule of `size` atoms."""
    text = str(value.tolist() if isinstance(value, np.ndarray) else value)
    words = re.split(r"[\s,;]+|(?<=\d)-", text.strip("[]() "))
    atoms = tuple(int(float(w)) for w in words if re.fullmatch(r"[0-9]{1,6}(\.0*)?", w))
    if len(words) != 4 or len(set(atoms)) != 4 or max(atoms) >= size:
        raise RecordError(
            f"its dihedral is {shown(text)}, and must be four different atoms from 0 to "
            f'{size - 1}, as in dihedral="0 1 2 3"'
        )
    return atoms


def written(atoms: Dihedral) -> str:
    """Return a dihedral as a conformer's key holds it."""
    return " ".join(map(str, atoms))


def dihedral_of(conformer: Conformer) -> Dihedral | None:
    """Return the dihedral of a frame that was read as one of a scan, if it is known."""
    text = conformer.keys.get("dihedral")
    return None if text is None else tuple(map(int, str(text).split()))


def group_of(conformer: Conformer) -> tuple[bool, str]:
    """Return whether a frame belongs to a scan, and the name of that scan or of its molecule."""
    scan = conformer.keys.get("scan")
    return (False, conformer.molecule) if scan is None else (True, str(scan))
