"""A built set's references at further levels of theory.

Those of `mine.db` are in the folder `mine_levels`, as one built set for each level. Adding one
leaves `mine.db` as it is, and with it the hash by which stored runs know the set.
"""

from __future__ import annotations

import re
from pathlib import Path

from optbench.datasets.file_record import ReadingState
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.options import IGNORE
from optbench.errors import InputError
from optbench.files import sha256_of

ADDED_TO = "added_to"  # the key of a level's metadata that holds the hash of the set's own file
_IN_FILE_NAMES = str.maketrans({"/": "_", "*": "s", "+": "p"})


def level_file(path: Path, level: str) -> Path:
    """Return the file for a set's references at a further level, whether or not it exists."""
    name = re.sub(r"[^a-z0-9_-]", "-", level.translate(_IN_FILE_NAMES))
    return _folder(path) / f"{name}.db"


def added_levels(path: Path) -> list[str]:
    """Return the levels that have been added to a set's file."""
    found = (our_metadata(file) for file in sorted(_folder(path).glob("*.db")))
    return list(dict.fromkeys(each["level"] for each in found if ADDED_TO in each))


def chosen_file(path: Path, reading: ReadingState) -> Path | None:
    """Return the file of the added level that the options ask for, if a set has one."""
    level = reading.options.level
    if level is None or reading.options.energy_unit == IGNORE or path.suffix != ".db":
        return None
    if not (file := level_file(path, level)).is_file():
        return None
    added = our_metadata(file)
    if added.get(ADDED_TO) != sha256_of(path) or added.get("level") != level:
        raise InputError(
            f"{file} does not hold references of {path} at {level}: it is damaged, or was added to "
            "another version of that set. Remove it, and add the level again."
        )
    if (total := our_metadata(path).get("n", 0)) > added["n"]:
        reading.notice("level-incomplete", n=added["n"], total=total, level=level)
    return file


def _folder(path: Path) -> Path:
    return path.parent / f"{path.stem}_levels"
