"""Finding the files that `--data` names, through a card or a path."""

from __future__ import annotations

import difflib
import os
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

from optbench import archives, downloads
from optbench.cards import Card, bundled_cards, named_card, read_card
from optbench.datasets import added_levels
from optbench.datasets.file_record import ReadingState
from optbench.datasets.formats import behara, qm1b, turbomole
from optbench.datasets.formats.energy_table import lists_smiles, tables_among
from optbench.datasets.readers import (
    DOCKING_READERS,
    KINDS,
    PUBLISHED_SET_READERS,
    READERS,
    outputs_among,
    paths_among,
    reader_of,
    records_in,
    stem,
    suffix_of,
)
from optbench.datasets.unused import ENERGY_LIKE, note_unread_files
from optbench.engines.specs import missing_packages
from optbench.errors import InputError, unreadable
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

    @property
    def is_folder(self) -> bool:
        """Whether the set is a folder, whose records may be named after their files."""
        return self.files != (self.path,) and not self.files[0].is_dir()

    @property
    def is_bundled(self) -> bool:
        """Whether optbench ships the set's card. What else its files hold is no news to a user."""
        return _is_bundled(self.card)

    @property
    def has_smiles_lists(self) -> bool:
        """Whether any of its molecules come without coordinates."""
        return any(reader_of(file).startswith("tables.") for file in self.files)

    @property
    def saddle_points(self) -> list[str]:
        """The ids of the conformers whose references its card marks as saddle points."""
        ids: list[str] = self.card.get("saddle_points", list, []) if self.card else []
        if self.card and not all(isinstance(each, str) for each in ids):
            raise InputError(f"{self.card.path}: `saddle_points` must list ids, each in quotes.")
        return ids

    def trajectories(self) -> Path | None:
        """Return the card's file of DFT paths, downloading it if need be."""
        return _card_file(self.card, "trajectories") if self.card else None


def find_source(text: str, reading: ReadingState) -> Source:
    """Return the set that `--data` names, downloading it if need be."""
    card, path = _card_of(text), Path(os.path.expanduser(text))  # noqa: PTH111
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
    files = _files(place, reading) if os.path.isdir(place) else (place,)  # noqa: PTH112
    energies = card and _card_file(card, "energies")
    is_behara = behara.is_layout(files[0])
    if card and energies and not is_behara:
        raise InputError(f"{card.path}: only Behara's layout has its energies in a file apart.")
    reading.energies_file = (energies or behara.energies_beside(files[0])) if is_behara else None
    # What else a package keeps in its folder is no news to the user.
    is_known = card and ("package" in card.table or _is_bundled(card))
    if not is_known and (files != (place,) or files[0].is_dir()):
        _note_other_files(path, place, files, reading)
    return Source(name, path, files, card, reading.energies_file, reading.frames)


def task_on_card(text: str) -> str | None:
    """Return the task that the card of `--data` names, if any. `minima = true` is a short form."""
    if (card := _card_of(text)) is None:
        return None
    task: str | None = card.get("task", str)
    if not card.get("minima", bool):
        return task
    if task not in (None, "minima"):
        raise InputError(f"{card.path}: `minima = true` and `task = {task!r}` disagree. Drop one.")
    return "minima"


def _card_of(text: str) -> Card | None:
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


def structure_files(folder: Path) -> list[Path]:
    """Return the files with coordinates in one subfolder of a set, without copies in other formats.

    Turbomole's `coord` stands alone. Of files with one stem, XYZ is taken first.
    """
    kinds = READERS | DOCKING_READERS
    found = [each for each in visible(folder) if suffix_of(each) in kinds and each.is_file()]
    found = [each for each in found if not kinds[suffix_of(each)].startswith("tables.")]
    if folder / "coord" in found:
        return [folder / "coord"]
    found.sort(key=lambda each: kinds[suffix_of(each)] == "xyz.read")
    return sorted({stem(each): each for each in found}.values())


def are_side_files(files: list[Path]) -> bool:
    """Return whether structure files give way to any program's outputs, where energies are needed.

    They do unless the first is Turbomole's, or states an energy and is no copy that ORCA left.
    """
    try:
        first = next(records_in(files[0], ReadingState()))
    except InputError:
        return False
    has_energy = any(map(ENERGY_LIKE.search, first.values))
    return files[0].name != "coord" and (not has_energy or "ORCA-job" in first.comment)


def visible(folder: Path) -> list[Path]:
    """Return what a folder holds, in order, without hidden files."""
    try:
        return sorted(each for each in folder.iterdir() if not each.name.startswith("."))
    except OSError as error:
        raise unreadable(folder, error) from error


def _files(folder: Path, reading: ReadingState) -> tuple[Path, ...]:
    """Return a folder's files of molecules, or the folder itself if it is read as a whole."""
    from optbench.datasets.formats.folders import files_read, table_of

    try:
        inside = visible(folder)
        plain = [each for each in inside if not each.is_dir()]
        files = [each for each in plain if suffix_of(each) in READERS]
        for table in tables_among(plain)[:1]:
            is_list = not reading.frames and lists_smiles(table, reading)
            if not is_list and table_of(folder, reading.anew()):
                return (folder,)
        if reading.frames:
            own, outputs = structure_files(folder), outputs_among(plain)
            if outputs and (not own or are_side_files(own)):
                return tuple(outputs)
            if own:  # a list of SMILES has no frames
                files = [f for f in files if not READERS[suffix_of(f)].startswith("tables.")]
        files = files or [each for each in plain if suffix_of(each) in DOCKING_READERS]
        files = files or [each for each in plain if behara.is_layout(each)][:1]
        is_nested = not files or (reading.frames and not structure_files(folder))
        if len(plain) < len(inside) and is_nested and files_read(folder, reading.frames):
            return (folder,)
        files = files or outputs_among(plain) or paths_among(plain)
        for suffix in reversed(PUBLISHED_SET_READERS):
            files = files or [each for each in plain if suffix_of(each) == suffix]
    except OSError as error:
        raise unreadable(folder, error) from error
    if not files:
        raise InputError(f"The folder {folder} holds no molecules. A file must be {KINDS}.")
    return tuple(files)


def _note_other_files(
    given: Path, folder: Path, files: tuple[Path, ...], reading: ReadingState
) -> None:
    from optbench.datasets.formats.folders import files_not_read

    hints = []
    if files == (folder,):
        others = files_not_read(folder, reading.frames)
    else:
        others = {*visible(folder)} - {*files, reading.energies_file}
        if any(suffix_of(each) in DOCKING_READERS for each in others):
            hints.append("MOL2 and PDB files are read from a folder that holds no other molecules.")
        if folder / "coord" in files:
            others.discard(folder / turbomole.ENERGY_FILE)
        if any(READERS.get(suffix_of(each)) != "turbomole.read" for each in files):
            others |= {each for name in turbomole.STATE_FILES if (each := folder / name).is_file()}
    tables = (each for each in others if each.suffix.lower() in (".csv", ".tsv", ".txt", ".xlsx"))
    if any(ENERGY_LIKE.search(each.name) for each in tables):
        hints.append("One table is read, energies.csv at the top, if its rows name the structures.")
    note_unread_files(given, folder, others, reading, " ".join(hints))


def content_hash(path: Path, frames: bool = False) -> str:
    """Return the hash of a file. Of a Parquet file, which may be huge, only the footer is read."""
    if path.is_dir():
        from optbench.datasets.formats.folders import folder_hash

        return folder_hash(path, frames)
    return qm1b.fingerprint(path) if reader_of(path) == "qm1b.read" else sha256_of(path)
