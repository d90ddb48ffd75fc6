"""Relative paths in a card's `[settings]`, which may lie in the working folder or by the card."""

from __future__ import annotations

import filecmp
import os
from pathlib import Path
from typing import Any

from optbench.cards import Card
from optbench.notices import notice
from optbench.progress import tell


def anchored(value: Any) -> Any:
    """Return a setting with each file's path absolute, as a plug-in may change its directory."""
    if isinstance(value, list):
        return list(map(anchored, value))
    if isinstance(value, str) and ("/" in value or "." in value) and os.path.isfile(value):  # noqa: PTH113
        return str(Path(value).absolute())
    return value


def located(card: Card, key: str, value: Any) -> Any:
    """Return a setting, with each path that is found only beside the card made absolute.

    A path that is found from the working folder stays as it is, and so does any other text.
    """
    if isinstance(value, dict):
        return {name: located(card, f"{key}.{name}", inner) for name, inner in value.items()}
    if isinstance(value, list):
        return [located(card, key, inner) for inner in value]
    if not isinstance(value, str) or not value.strip("./"):
        return value
    here, beside = Path(value).absolute(), (card.path.parent / value).absolute()
    if not os.path.exists(beside):  # noqa: PTH110 (`Path.exists` raises an error for long text)
        return value
    if here.exists():
        if not (here.samefile(beside) or filecmp.cmp(here, beside, shallow=False)):
            tell(notice("setting-two-files", card=card.path, key=key, here=here, beside=beside))
        return value
    if "/" not in value and "." not in value:  # it may be a word, as in `model = "medium"`
        case = "file" if beside.is_file() else "folder"
        tell(notice("setting-bare-name", case=case, card=card.path, key=key, value=value))
        if case == "folder":
            return value
    return f"{beside}/" if value.endswith("/") else str(beside)
