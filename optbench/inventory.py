"""`list` and `fetch`: the calculators and sets that have names."""

from __future__ import annotations

import builtins
from pathlib import Path

from optbench import downloads
from optbench.cards import Card, bundled_cards, named_card, read_card
from optbench.engines import environments
from optbench.engines.registry import missing
from optbench.engines.specs import registered_factories
from optbench.errors import InputError
from optbench.files import Name, several
from optbench.progress import say

Row = tuple[str, str, str]


def list() -> dict[str, builtins.list[Row]]:
    """Return the names for "calc" and for "data", each with its state and its description.

    >>> [name for name, state, _ in optbench.list()["data"] if state == "ready"][0]
    'demo'
    """

    def row(card: Card, engine: str | None) -> Row:
        found = environments.status(card)
        if found and found[0] != "ready":
            return card.name, found[0], f"{card.get('description', str, '')}. {found[1]}"
        fetched = all(downloads.is_ready(card, part) for part in downloads.parts_of(card))
        state = "missing" if engine and missing(engine) else "ready" if fetched else "download"
        return card.name, state, card.get("description", str, "")

    calculators, sets = (
        sorted(cards.values(), key=lambda card: "url" in card.table or "package" in card.table)
        for cards in (bundled_cards("calculators"), bundled_cards("trajectories"))
    )
    plugins = [(name, "ready", where) for name, where in registered_factories().items()]
    return {
        "calc": [row(card, card.get("engine", str)) for card in calculators] + plugins,
        "data": [row(card, None) for card in sets],
    }


def fetch(*names: Name) -> builtins.list[Path]:
    """Download checkpoints and sets ahead of time, and return their paths.

    >>> optbench.fetch("demo")  # it is bundled
    []

    Args:
        names: Names from `list`, or paths of cards.
    """
    cards = []
    for name in several(names):
        card = named_card("calculators", name) or named_card("trajectories", name)
        if card is None and not name.lower().endswith(".toml"):
            raise InputError(f"Nothing is called {name!r}. `optbench list` shows the names.")
        cards.append(card or read_card(Path(name)))
        if not downloads.parts_of(cards[-1]):
            say(f"{cards[-1].name} needs no download.")
    return [downloads.fetch(card, part) for card in cards for part in downloads.parts_of(card)]
