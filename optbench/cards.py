"""Cards: the TOML files that each describe one calculator or one set."""

from __future__ import annotations

import functools
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from optbench.errors import InputError, check_version, unreadable

CARD_VERSION = 1
MAX_BYTES, MAX_DEPTH = 256 * 2**10, 32
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\."""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}){{{MAX_DEPTH + 1}}}", re.M)
Kind = Literal["calculators", "trajectories"]


@dataclass(frozen=True)
class Card:
    """A card's name, its path and its TOML table."""

    name: str
    path: Path
    table: Mapping[str, Any]

    def get(self, key: str, kind: type | tuple[type, ...], default: Any = None) -> Any:
        """Return a value, having checked its type."""
        value = self.table.get(key, default)
        if value is not None and not isinstance(value, kind):
            wanted = kind[0] if isinstance(kind, tuple) else kind
            words = {str: "a string", dict: "a table", list: "a list", bool: "true or false"}
            raise InputError(f"{self.path}: `{key}` must be {words.get(wanted, 'a number')}.")
        return value

    def file(self, key: str) -> Path | None:
        """Return the path that a key holds, taken relative to the card."""
        value = self.get(key, str)
        return None if value is None else self.path.parent / Path(value).expanduser()


def read_card(path: Path) -> Card:
    """Read one card. It is named by its `name` key, or else after its file."""
    table = read_toml(path)
    card = Card(path.stem, path, table)
    check_version(path, "card", card.get("version", int, CARD_VERSION), CARD_VERSION)
    return Card(card.get("name", str, path.stem), path, table)


def read_toml(path: Path) -> dict[str, Any]:
    """Read a TOML file, with or without a byte-order mark."""
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)
        if len(raw) > MAX_BYTES:
            raise InputError(f"{path} is too large: the limit for TOML is {MAX_BYTES >> 10} kB.")
        wide = raw[:2] in (b"\xff\xfe", b"\xfe\xff")
        text = raw.decode("utf-16" if wide else "utf-8-sig")
        if _DEEP_KEY.search(text):  # which tomllib would read in quadratic time and memory
            raise RecursionError
        table = tomllib.loads(text)
        _check_depth(table, MAX_DEPTH)
        return table
    except RecursionError:
        raise InputError(
            f"{path} nests brackets or tables too deeply: the limit is {MAX_DEPTH} levels."
        ) from None
    except OSError as error:
        raise unreadable(path, error) from error
    except UnicodeDecodeError as error:
        raise InputError(f"{path} is not UTF-8 text. Save it as UTF-8.") from error
    except ValueError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from error


def _check_depth(value: Any, levels: int) -> None:
    if isinstance(value, dict | list):
        if levels < 0:
            raise RecursionError
        for inner in value.values() if isinstance(value, dict) else value:
            _check_depth(inner, levels - 1)


def bundled_folder(kind: Kind) -> Path:
    """Return the folder of bundled cards, which in a clone lies beside the package."""
    package = Path(__file__).parent
    return package / kind if (package / kind).is_dir() else package.parent / kind


@functools.cache
def bundled_cards(kind: Kind) -> dict[str, Card]:
    """Return the cards that ship with optbench, by name.

    Each `[checkpoints.NAME]` table of a card becomes a card of that name: the parent's keys with
    the table's over them.
    """
    cards = {}
    for path in sorted(bundled_folder(kind).glob("*.toml")):
        card = read_card(path)
        shared = {key: value for key, value in card.table.items() if key != "checkpoints"}
        for name, table in card.table.get("checkpoints", {card.name: {}}).items():
            cards[name] = Card(name, path, shared | table)
    return cards


def named_card(kind: Kind, name: str) -> Card | None:
    """Return the bundled card of this name, in any case."""
    return {key.lower(): card for key, card in bundled_cards(kind).items()}.get(name.lower())
