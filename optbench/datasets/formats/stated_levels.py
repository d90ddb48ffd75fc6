"""The level of theory of a file that another program wrote, which no oracle need compute."""

from __future__ import annotations

import functools
from pathlib import Path

from optbench.datasets.file_record import ReadingState
from optbench.datasets.options import IGNORE
from optbench.errors import InputError
from optbench.levels import is_reference_only, stored_level


def level_to_state(name: str, path: Path, reading: ReadingState) -> str | None:
    """Return the level for a record's header. Refuse a level that the task cannot score."""
    if known := _computable(name):
        return known
    if reading.frames:
        return name
    if reading.options.energy_unit == IGNORE:
        return None
    raise InputError(
        f"The level of {path} is {name}, which no oracle computes. Use --task energies or --task "
        "torsions, which need none, or add --energy-unit ignore to use only its geometries."
    )


def spelled(name: str) -> str:
    """Return a level's name as `level_to_state` spells it."""
    return _computable(name) or name.strip().lower()


@functools.cache
def _computable(name: str) -> str | None:
    try:
        return None if is_reference_only(name) else stored_level(name).name
    except InputError:
        return None
