"""A geometry as lines of text, one atom to a line, so that the diff of a baseline can be read."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from rdkit import Chem

from optbench.conformer import Floats, Ints

PLACES = 8  # of the geometries other than starts, which are exact
LARGEST = 1e100  # of any number that is read, so that no square overflows
_NUMBERS = {Chem.GetPeriodicTable().GetElementSymbol(z): z for z in range(1, 119)}


def to_lines(numbers: Ints, positions: Floats | None, *, exact: bool = False) -> list[str] | None:
    """Return each atom's symbol and coordinates in Å, or None if there are no positions."""
    if positions is None:
        return None
    symbol, style = Chem.GetPeriodicTable().GetElementSymbol, "" if exact else f"z.{PLACES}f"
    return [
        " ".join([symbol(number), *(format(value, style) for value in point)])
        for number, point in zip(numbers.tolist(), positions.tolist(), strict=True)
    ]


def from_lines(lines: Sequence[str]) -> tuple[Ints, Floats]:
    """Return the atomic numbers and the positions, or raise a `ValueError`."""
    numbers, points = [], []
    for line in lines or [""]:
        symbol, *words = line.split() or [""]
        if symbol not in _NUMBERS or len(words) != 3:
            raise ValueError(f"{line!r:.60} is not an element with three coordinates")
        numbers.append(_NUMBERS[symbol])
        points.append([float(word) for word in words])
        if not math.hypot(*points[-1]) < LARGEST:
            raise ValueError(f"{line!r:.60} is out of range")
    return np.array(numbers), np.array(points)


def positions_from(lines: Sequence[str] | None, numbers: Ints) -> Floats | None:
    """Return the positions of a molecule whose atoms are known, or None if there are no lines."""
    if lines is None:
        return None
    found, positions = from_lines(lines)
    if not np.array_equal(found, numbers):
        raise ValueError("the geometries have different atoms")
    return positions


def rounded(value: float | None, places: int = PLACES) -> float | None:
    """Round a figure that may be absent."""
    return None if value is None else round(value, places)
