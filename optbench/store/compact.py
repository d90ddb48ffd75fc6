"""Holding a large run in memory. A relaxation's `deviations` would be most of it."""

from __future__ import annotations

import contextlib
import functools
import gc
import itertools
import sys
from array import array
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from optbench.conformer import Conformer, Floats, Ints

_SUMS = 4  # for each kind of term


class PackedRows(Mapping[str, Sequence[float]]):
    """Rows of four numbers by name, in one array. Equal lists of names are shared."""

    __slots__ = ("names", "numbers")

    def __init__(self, rows: Mapping[str, Sequence[float]]) -> None:
        self.names = _shared(tuple(rows))
        self.numbers = array("d", itertools.chain.from_iterable(rows.values()))

    @property
    def matrix(self) -> Floats:
        """The rows, as an array (names, 4)."""
        return np.frombuffer(self.numbers).reshape(-1, _SUMS)

    def __getitem__(self, name: str) -> list[float]:
        if name not in self.names:
            raise KeyError(name)
        first = _SUMS * self.names.index(name)
        return self.numbers[first : first + _SUMS].tolist()

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


@functools.lru_cache(4096)
def _shared(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(map(sys.intern, names))


@functools.lru_cache(4096)
def _numbers(content: bytes) -> Ints:
    return np.frombuffer(content, np.int64).copy()


def packed(rows: Mapping[str, Sequence[float]]) -> PackedRows:
    """Return `deviations` in their compact form, if they are not in it yet."""
    return rows if isinstance(rows, PackedRows) else PackedRows(rows)


def compact(record: object) -> None:
    """Pack the `deviations` of a record that has just been read, or share what conformers do."""
    if isinstance(record, Conformer):
        start = record.start
        if record.is_minimum:
            object.__setattr__(record, "optimal_positions", start.positions)
        object.__setattr__(start, "numbers", _numbers(start.numbers.tobytes()))
        if start.mapped_smiles:
            object.__setattr__(start, "mapped_smiles", sys.intern(start.mapped_smiles))
        return
    rows = getattr(record, "deviations", None)
    if rows and set(map(len, rows.values())) == {_SUMS}:
        object.__setattr__(record, "deviations", PackedRows(rows))


@contextlib.contextmanager
def without_collection() -> Iterator[None]:
    """Pause the garbage collector, which would walk all the records again as more are made."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
