"""Counts, lists and internal coordinates in words, for messages and reports."""

from __future__ import annotations

import math
from collections.abc import Sequence

AROMATIC = "A colon is an aromatic bond."
_NAMED = 3


def counted(number: int, noun: str) -> str:
    """Return a count in words, such as "2,000 conformers"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(names: Sequence[str], most: int = _NAMED) -> str:
    """Return the first few of some names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more


def shown_size(kind: str, error: float) -> float:
    """Return the error of a bond in Å, or that of an angle or a torsion in degrees."""
    return error if kind == "bond" else math.degrees(error)


def plural(kind: str, group: str) -> str:
    """Return the name of all the terms of one chemical kind, such as "S–H bonds"."""
    return f"torsions about {group}" if kind == "torsion" else f"{group} {kind}s"
