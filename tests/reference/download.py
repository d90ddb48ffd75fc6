"""Download the public reference data that sources.toml lists. `make reference-data` runs this."""

import shutil
import sys
from pathlib import Path

import ase.db

from optbench import InputError, downloads
from optbench.cards import Card, bundled_cards, read_toml
from optbench.files import replacing
from tests.reference import DOWNLOADED

SOURCES = Path(__file__).with_name("sources.toml")


def read_sources(path: Path = SOURCES) -> list[Card]:
    """Return a card with a URL and a checksum for each file, named by its path in the folder."""
    cards = []
    for name, table in read_toml(path).items():
        for kind in table.keys() & {"calculators", "trajectories"}:
            bundled = bundled_cards(kind)[table[kind]].table
            prefix = f"{table['part']}_" if "part" in table else ""
            table = {**bundled, **{key: bundled[prefix + key] for key in ("url", "checksum")}}
        cards.append(Card(name, path, table))
    return cards


def download(sources: list[Card], folder: Path) -> None:
    """Fill a folder, once every file is in optbench's cache and has been verified."""
    files = {}
    for card in sources:
        try:
            files[card.name] = downloads.fetch(card)
        except downloads.UnreachableError as error:
            raise InputError(
                f"Cannot download {card.table['url']}: {error.__cause__}\nRun the command again "
                "when the server can be reached. The files that have arrived are kept."
            ) from error
    for name, file in files.items():
        with replacing(folder / name) as draft:
            shutil.copyfile(file, draft)
    with replacing(folder / "nabla2dft/conformers-50.db") as draft:
        shutil.copyfile(files["nabla2dft/test_database.db"], draft)
        database = ase.db.connect(draft, use_lock_file=False)
        database.delete(list(range(51, database.count() + 1)))


if __name__ == "__main__":
    try:
        download(read_sources(), DOWNLOADED)
    except InputError as error:
        sys.exit(str(error))
    print(f"The reference data is in {DOWNLOADED}.")
