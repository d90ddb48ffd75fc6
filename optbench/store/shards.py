"""The seeded order in which conformers are worked on, and its division among array jobs."""

from __future__ import annotations

import hashlib
import re
from collections.abc import Iterable
from typing import NamedTuple

from optbench.errors import InputError


class Shard(NamedTuple):
    """Part `number` of `total`, counted from 1."""

    number: int
    total: int

    @property
    def folder(self) -> str:
        """The subfolder of --out that it writes to, so that shards share no store."""
        return f"shard-{self.number}-of-{self.total}"


def parse_shard(text: str) -> Shard:
    """Read K/N."""
    match = re.fullmatch(r"\s*(\d{1,9})/(\d{1,9})\s*", text)
    if match is None or not 1 <= int(match[1]) <= int(match[2]):
        raise InputError(f"--shard takes K/N with K from 1 to N, such as 1/8, not {text!r}.")
    return Shard(int(match[1]), int(match[2]))


def work_order(ids: Iterable[str], shard: Shard | None = None) -> list[str]:
    """Return ids in a random order that is the same for every calculator, machine and release."""
    order = sorted(ids, key=lambda key: hashlib.sha256(f"optbench {key}".encode()).digest())
    return order[shard.number - 1 :: shard.total] if shard else order
