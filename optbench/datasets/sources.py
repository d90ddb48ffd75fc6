"""Finding the files that `--data` names, through a card or a path."""

from __future__ import annotations

import difflib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from optbench import archives, downloads
from optbench.cards import Card, bundled_cards, named_card, read_card
from optbench.datasets import added_levels
from optbench.datasets.file_record import FileRecord, ReadingState
from optbench.datasets.formats import behara, folders, qm1b
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.molecule_list import MoleculeList
from optbench.datasets.readers import (
    QM1B,
    SMILES_READERS,
    reader_of,
    records_in,
    stem,
)
from optbench.engines.specs import missing_packages
from optbench.errors import InputError
from optbench.files import sha256_of

_CARD_KEYS = {
    "version", "name", "description", "level", "engine", "licence", "citation", "command", "file",
    "url", "checksum", "trajectories_file", "trajectories_url", "trajectories_checksum", "minima",
    "saddle_points", "task", "members", "energies_file", "energies_url", "energies_checksum",
    "published", "requires", "package",
}  # fmt: skip


@dataclass(frozen=True)
class Source:
    """A set's name, the path that was given for it, its data files and its card, if it has one."""

    name: str
    path: Path
    files: tuple[Path, ...]
    card: Card | None = None
    energies: Path | None = None  # of a layout that keeps them in a file apart
    frames: bool = False  # it was found as a set of frames, which decides a folder's files
    listed: MoleculeList | None = None  # its molecules, if `path` is only a name for them

    @property
    def is_folder(self) -> bool:
        """Whether the set is a folder, whose records may be named after their files."""
        return self.files != (self.path,) and not self.files[0].is_dir()

    @property
    def is_bundled(self) -> bool:
        """Whether optbench ships the set's card. Unused values of such a set get no note."""
        return _is_bundled(self.card)

    @property
    def has_smiles_lists(self) -> bool:
        """Whether any of its molecules come without coordinates."""
        if self.listed:
            return any(record.numbers is None for record in self.listed.records())
        return any(reader_of(file) in SMILES_READERS.values() for file in self.files)

    @property
    def saddle_points(self) -> list[str]:
        """The ids of the conformers whose references its card marks as saddle points."""
        ids: list[str] = self.card.get("saddle_points", list, []) if self.card else []
        if self.card and not all(isinstance(each, str) for each in ids):
            raise InputError(f"{self.card.path}: `saddle_points` must list ids, each in quotes.")
        return ids

    def records(self, reading: ReadingState) -> Iterator[FileRecord]:
        """Yield the records of all the set's files."""
        return (record for file in self.files for record in self.records_in(file, reading))

    def records_in(self, file: Path, reading: ReadingState) -> Iterator[FileRecord]:
        """Yield the records of one of the set's files."""
        return self.listed.records() if self.listed else records_in(file, reading)

    def trajectories(self) -> Path | None:
        """Return the card's file of DFT paths, downloading it if need be."""
        return _card_file(self.card, "trajectories") if self.card else None


def find_source(text: str, reading: ReadingState) -> Source:
    """Return the set that `--data` names, downloading it if need be."""
    if isinstance(text, MoleculeList):
        return Source("list", Path(text), (Path(text),), listed=text)
    card, path = card_of(text), Path(os.path.expanduser(text))  # noqa: PTH111
    if card is None and not (text and os.path.exists(path)):  # noqa: PTH110 (it never raises)
        close = difflib.get_close_matches(text.lower(), bundled_cards("trajectories"), 1)
        raise InputError(
            f"There is no file, folder or set called {text!r}. "
            + (f"Did you mean {close[0]}?" if close else "`optbench list` shows the sets.")
        )
    if card is None:
        return _source(stem(path.absolute()), path, None, reading)
    if unknown := sorted(card.table.keys() - _CARD_KEYS):
        raise InputError(
            f"{card.path}: a set's card has no key `{unknown[0]}`. Its keys: "
            f"{', '.join(sorted(_CARD_KEYS))}."
        )
    if (file := _card_file(card, "")) is None:
        raise InputError(f"{card.path} names no data. Give it `file`, or `url` and `checksum`.")
    return _source(card.name, file, card, reading)


def _is_bundled(card: Card | None) -> bool:
    return card is not None and card == named_card("trajectories", card.name)


def _source(name: str, path: Path, card: Card | None, reading: ReadingState) -> Source:
    if added := added_levels.chosen_file(path, reading):
        return Source(name, added, (added,))  # the card speaks of the set's first level
    place = path
    if archives.is_archive(path):
        left_out: list[str] = []
        place = archives.unpacked(path, downloads.member_patterns(card) if card else (), left_out)
        reading.pass_over(path.name, *left_out)
    files = folders.files_of(place, reading) if os.path.isdir(place) else (place,)  # noqa: PTH112
    energies = card and _card_file(card, "energies")
    is_behara = behara.is_layout(files[0])
    if card and energies and not is_behara:
        raise InputError(f"{card.path}: only Behara's layout has its energies in a file apart.")
    reading.energies_file = (energies or behara.energies_beside(files[0])) if is_behara else None
    # The other files of a package or of a bundled set get no note.
    is_known = card and ("package" in card.table or _is_bundled(card))
    if not is_known and (files != (place,) or files[0].is_dir()):
        folders.tell_of_unread_files(path, place, files, reading)
    return Source(name, path, files, card, reading.energies_file, reading.frames)


def task_on_card(text: str) -> str | None:
    """Return the task that the card of `--data` names, or that a built set was made for, if any.

    On a card, `minima = true` is a short form.
    """
    task: str | None
    if (card := card_of(text)) is None:
        path = Path(os.path.expanduser(text))  # noqa: PTH111
        task = our_metadata(path).get("task") if path.suffix == ".db" else None
        return task
    task = card.get("task", str)
    if not card.get("minima", bool):
        return task
    if task not in (None, "minima"):
        raise InputError(f"{card.path}: `minima = true` and `task = {task!r}` disagree. Drop one.")
    return "minima"


def card_of(text: str) -> Card | None:
    """Return the bundled card of this name, or the card at this path, if it is either."""
    path = Path(os.path.expanduser(text))  # noqa: PTH111
    if card := named_card("trajectories", text):
        return card
    is_card = path.suffix.lower() == ".toml" and os.path.exists(path)  # noqa: PTH110
    return read_card(path) if is_card else None


def _card_file(card: Card, part: str) -> Path | None:
    """Return a card's data file (`part` is "") or another of its files, downloaded if need be."""
    if part in downloads.parts_of(card):
        return downloads.fetch(card, part)
    if not part and (package := card.get("package", str)):
        found = find_spec(package) if package.isidentifier() else None  # this imports nothing
        if found is None or not found.submodule_search_locations:
            raise InputError(
                f"The set {card.name} comes with the package `{package}`, which is not installed. "
                f"{missing_packages(card) or ''}".strip()
            )
        return Path(found.submodule_search_locations[0], card.get("file", str, ""))
    return card.file(f"{part}_file" if part else "file")


def content_hash(path: Path, frames: bool = False) -> str:
    """Return the hash of a file. Of a Parquet file, which may be huge, only the footer is read."""
    if path.is_dir():
        return folders.folder_hash(path, frames)
    return qm1b.fingerprint(path) if reader_of(path) == QM1B else sha256_of(path)
