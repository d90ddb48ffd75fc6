"""`fetch`: filling the cache ahead of time, from the network or from a folder."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path

from optbench import downloads
from optbench.arguments import checks_types
from optbench.cards import Card, bundled_cards, named_card, read_card
from optbench.errors import InputError
from optbench.files import Name, replacing, several
from optbench.notices import notice
from optbench.progress import say, tell
from optbench.scorecard.suite import BUNDLED, find_suite
from optbench.wording import first_few

Download = tuple[Card, str]  # a card, and one of its parts


@checks_types
def fetch(*names: Name, to: Name | None = None, from_: Name | None = None) -> list[Path]:
    """Download checkpoints and sets ahead of time, and return their paths.

    >>> optbench.fetch("demo")  # it is bundled
    []

    Args:
        names: Names from `list`, suites of the scorecard, or paths of cards or suites.
        to: Also copy the files into this folder, and return those copies.
        from_: Download nothing, and fill the cache from this folder. With no names, every file that
            a bundled card's checksum matches is taken.
    """
    if not names and from_ is None:
        raise InputError("Name what to fetch, as `optbench list` does, or give --from FOLDER.")
    wanted = [download for name in several(names) for download in _downloads_of(name)]
    if from_ is not None:
        wanted = _fill_cache(Path(from_), wanted if names else None)
    paths = list(dict.fromkeys(downloads.fetch(*download) for download in wanted))
    if to is None:
        return paths
    copies = [Path(to, path.parent.name, path.name) for path in paths]  # many share a name
    for path, copy in zip(paths, copies, strict=True):
        with replacing(copy) as draft:
            shutil.copyfile(path, draft)
    return copies


def _downloads_of(name: str) -> list[Download]:
    card = named_card("calculators", name) or named_card("trajectories", name)
    if card is None and name.lower().endswith(".toml"):
        card = read_card(Path(name))
    elif card is None and name.lower() not in BUNDLED:
        raise InputError(f"Nothing is called {name!r}. `optbench list` shows the names.")
    if card is None or card.table.keys() & {"measures", "extends"}:
        found = list(_parts(find_suite(name).cards()))
    else:
        found = list(_parts([card]))
    if not found:
        is_package = card is not None and "requires" in card.table
        tell(notice("nothing-to-fetch", name=name, case="package" if is_package else ""))
    return found


def _parts(cards: Sequence[Card]) -> Iterator[Download]:
    return ((card, part) for card in cards for part in downloads.parts_of(card))


def _fill_cache(folder: Path, wanted: Sequence[Download] | None) -> list[Download]:
    """Copy into the cache the files of some downloads, or of any bundled card's. Return those."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder. Give the one that `fetch --to` filled.")
    bundled = [*bundled_cards("calculators").values(), *bundled_cards("trajectories").values()]
    known = list(_parts(bundled)) if wanted is None else wanted
    found, unused = [], []
    for file in sorted(path for path in folder.rglob("*") if path.is_file()):
        matching = downloads.take(file, known)
        found += matching
        unused += [] if matching else [str(file.relative_to(folder))]
    if unused:
        tell(notice("files-not-fetched", names=unused, case="" if wanted is None else "named"))
    if lacking := [
        d[0].name for d in wanted or () if d not in found and not downloads.is_ready(*d)
    ]:
        raise InputError(
            f"No file in {folder} has the checksum of {first_few(list(dict.fromkeys(lacking)))}. "
            "Fill the folder with `optbench fetch NAME --to FOLDER`, and copy it again."
        )
    if wanted is None and not found:
        raise InputError(
            f"No file in {folder} has the checksum of a bundled card. Name your own cards too."
        )
    say(f"Files taken from {folder}: {len({downloads.checksum_of(*each) for each in found})}")
    return found if wanted is None else list(wanted)
