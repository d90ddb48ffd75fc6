"""How the parts of a level are compared, whatever their case and punctuation."""

from __future__ import annotations

import difflib
import re
from collections.abc import Iterable

from optbench.errors import InputError


class UnknownPart(Exception):
    """A part of a level cannot be computed. The message suggests alternatives."""


class WithdrawnPart(UnknownPart):
    """A functional or basis set that optbench 0.4 accepted is no longer offered."""


class WithdrawnLevel(InputError):
    """A level cannot be computed, though stored files may name it."""


def key_of(text: str) -> str:
    """Return a name in lower case and without punctuation, which all its spellings share."""
    return re.sub(r"[-_()\s‐-–]", "", text.lower().replace("ω", "w").replace("²", "2"))


def nearest(text: str, names: Iterable[str]) -> str:
    """Return a sentence that suggests the names closest to a text, or "" if none is close."""
    by_key = {key_of(name): name for name in names}
    near = difflib.get_close_matches(key_of(text)[:80], by_key, n=3, cutoff=0.5)
    return f" The nearest names: {', '.join(by_key[key] for key in near)}." if near else ""
