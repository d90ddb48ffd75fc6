"""Reading a set as minima: each geometry is its own reference.

Conformers are grouped into molecules by their bonds and stereochemistry, not by their names.
"""

from __future__ import annotations

import contextlib
import itertools
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from optbench.chem.bond_orders import formula
from optbench.chem.matching import molecule_numbers
from optbench.conformer import Conformer, Geometry
from optbench.datasets.chemistry import geometry_of
from optbench.datasets.file_record import ReadingState
from optbench.datasets.sources import Source
from optbench.errors import InputError, RecordError

_LOOK_AHEAD = 1000  # records searched after those that --limit keeps


def molecule_names(conformers: Sequence[Conformer], in_use: Iterable[str] = ()) -> Iterator[str]:
    """Yield the name of each conformer's molecule: that of its first conformer, made distinct."""
    names: list[str] = []
    taken = Counter(in_use)
    numbers = molecule_numbers(each.start for each in conformers)
    for conformer, number in zip(conformers, numbers, strict=True):
        if number == len(names):
            name = conformer.molecule
            while taken[name]:
                taken[conformer.molecule] += 1
                name = f"{conformer.molecule} ({taken[conformer.molecule]})"
            taken[name] += 1
            names.append(name)
        yield names[number]


def as_minima(conformers: Sequence[Conformer], reading: ReadingState) -> list[Conformer]:
    """Return the conformers as minima, each with the name of its molecule."""
    return [
        replace(
            conformer,
            molecule=name,
            optimal_energy=None if reading.relative else conformer.energy,
            optimal_positions=conformer.start.positions,
            is_minimum=True,
        )
        for conformer, name in zip(conformers, molecule_names(conformers), strict=True)
    ]


def warn_of_limit(conformers: Sequence[Conformer], source: Source, reading: ReadingState) -> None:
    """Warn if the records after those that were read hold more conformers of their molecules."""
    try:
        later, is_all = _later_isomers(conformers, source, reading)
    except InputError:  # damage beyond the limit stops no run
        later, is_all = [], False
    formulas = {formula(geometry.numbers) for geometry in later}
    kept = [each for each in conformers if formula(each.start.numbers) in formulas]
    numbers = list(molecule_numbers([*(each.start for each in kept), *later]))
    left = set(numbers[len(kept) :])
    cut = list(dict.fromkeys(c.molecule for c, n in zip(kept, numbers, strict=False) if n in left))
    if cut:
        reading.notice("limit-cuts-group", case="minima", molecules=cut)
    elif not is_all:
        reading.notice("limit-cuts-group", case="perhaps")


def _later_isomers(
    conformers: Sequence[Conformer], source: Source, reading: ReadingState
) -> tuple[list[Geometry], bool]:
    """Return the next geometries with a formula that was read, and whether the set ends there."""
    silent, done = reading.anew(), len(conformers) + len(reading.skipped)
    formulas = {np.sort(each.start.numbers).tobytes() for each in conformers}
    all_records, found = source.records(silent), []
    for record in itertools.islice(all_records, done, done + _LOOK_AHEAD):
        if record.problem or record.numbers is None:
            continue
        if np.sort(record.numbers).tobytes() in formulas:
            with contextlib.suppress(RecordError):
                found.append(geometry_of(record, silent, with_bonds=True)[0])
    return found, next(all_records, None) is None
