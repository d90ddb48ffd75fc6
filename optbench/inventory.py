"""`list`: the calculators and sets that have names."""

from __future__ import annotations

import builtins

from optbench import downloads
from optbench.cards import Card, bundled_cards
from optbench.engines import environments
from optbench.engines.registry import missing
from optbench.engines.specs import registered_factories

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
