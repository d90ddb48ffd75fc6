"""Naming what a set's files state and nothing uses: one note for values, and one for files.

A value is used if some code takes it from its record, or if it becomes a key of the conformer. A
key that looks like an energy, a charge, a spin, a unit or a geometry is named all the same.
"""

from __future__ import annotations

import functools
import re
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path

from optbench.datasets.file_record import FileRecord, ReadingState, is_blank
from optbench.datasets.options import IGNORE
from optbench.errors import shown

ENERGY_LIKE = re.compile(
    r"energ|force(?![ _-]?field)|gradient|^e_?(tot|dft|scf|opt|rel|0)|^(d|δ|delta|rel)?[ _]?e(_|$)"
    r"|hartree|kcal|(?<![a-z])(kj|ev|eh)(?![a-z])",
    re.I,
)
_STATE_OR_GEOMETRY = re.compile(
    r"charge|chrg|^q$|spin|multiplicit|unpaired|magmom|coord|position|geometr|bohr|angstrom"
    r"|(?<![a-z])(mult|uhf|units?|pos|xyz)(?![a-z])",
    re.I,
)
_MOST_REMARKS = 4


@functools.lru_cache(1024)
def is_quantity(text: str) -> bool:
    """Return whether a name or a remark suggests an energy, charge, spin, unit or geometry."""
    return bool(ENERGY_LIKE.search(text) or _STATE_OR_GEOMETRY.search(text))


def pass_over_remark(place: str, text: str, reading: ReadingState) -> None:
    """Name a title or a remark between records, if it speaks of a quantity."""
    if is_quantity(text[:1000]):
        _pass_over_text(place, text.strip(" \t,;"), reading)


def _pass_over_text(place: str, text: str, reading: ReadingState) -> None:
    """List free text as unused: the first comment, and the first few that name a quantity."""
    if len(reading.remarks) < _MOST_REMARKS:
        form = re.sub(r"[-+\d\s]+", "", text) if is_quantity(text[:1000]) else ""
        if form not in reading.remarks:
            reading.remarks.add(form)
            reading.pass_over(place, text)


def account_for(record: FileRecord, reading: ReadingState) -> None:
    """Collect what is left unused of a record that has been read to its end."""
    if "optbench_export" in record.values:  # whose other values are scores
        return
    keys = record.keys()
    names = [
        name
        for name, value in record.values.items()
        if not is_blank(value)
        and (name not in keys or (is_quantity(name) and not isinstance(value, bool)))
    ]
    names += record.unread
    if reading.options.energy_unit == IGNORE:
        names = [name for name in names if not ENERGY_LIKE.search(name)]
    reading.pass_over(record.place, *names)
    text = record.free_text
    is_kept = "comment" in keys and not (is_quantity(text) or re.search(r"\d[.,]\d{3}", text))
    if text and not is_kept:
        _pass_over_text(record.place, text, reading)


def note_unused(path: Path, reading: ReadingState) -> None:
    """Name the unused values that were collected from the file or folder at `path`."""
    if not (unused := reading.unused):
        return
    names = sorted(unused, key=lambda name: not is_quantity(name))
    case = "energy" if any(map(ENERGY_LIKE.search, names)) and not reading.frames else ""
    place, names = unused[names[0]], list(map(shown, names))
    reading.notice("values-unused", case=case, per=path, place=place, names=names)
    unused.clear()


def note_unread_files(
    given: Path, folder: Path, others: Iterable[Path], reading: ReadingState, case: str
) -> None:
    """Name the files and subfolders of `folder` that are not read. Many of one kind are counted.

    `given` is that folder, or the archive that was unpacked into it.
    """
    kinds: dict[str, list[str]] = defaultdict(list)
    for path in sorted(others):
        name, is_folder = path.relative_to(folder).as_posix(), path.is_dir()
        kind = path.name if ENERGY_LIKE.search(path.name) else path.suffix.lower() or path.name
        kinds["/" if is_folder else kind].append(name + "/" * is_folder)
    names = [
        ", ".join(alike) if len(alike) <= 3 else f"{alike[0]} and {len(alike) - 1:,} more like it"
        for alike in kinds.values()
    ]
    if names:
        reading.notice("files-unread", case=case, folder=given, names=names)
