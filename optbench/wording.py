"""Counts and lists in words, for messages and reports."""

from __future__ import annotations

from collections.abc import Sequence

_NAMED = 3


def counted(number: int, noun: str) -> str:
    """Return a count in words, such as "2,000 conformers"."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_few(names: Sequence[str], most: int = _NAMED) -> str:
    """Return the first few of some names, and how many more there are."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + more
