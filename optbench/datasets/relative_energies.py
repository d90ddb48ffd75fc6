"""Sets whose energies are relative to one conformer of each molecule, and not totals."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import cast

from optbench.conformer import Conformer
from optbench.datasets.file_record import ReadingState
from optbench.datasets.set_warnings import RELATIVE_ENERGIES
from optbench.datasets.sources import Source
from optbench.datasets.stream import Stream
from optbench.errors import InputError
from optbench.levels import Level
from optbench.units import KCAL_PER_MOL

_LOWEST_RELATIVE = -100 * KCAL_PER_MOL  # no conformer lies this far below another


def read_conformers(
    source: Source, reading: ReadingState, level: Level, limit: int | None
) -> tuple[list[Conformer], ReadingState]:
    """Return a set's conformers, and the state of the pass that read them.

    An energy that is not negative suggests relative energies, so the set is then read a second time
    as such. That reading stands unless some energy is too low to be relative.
    """

    def read(one_pass: ReadingState) -> list[Conformer]:
        return cast(list[Conformer], list(Stream(source, one_pass, level).read(limit)))

    second = copy.deepcopy(reading)
    second.relative, refusal = True, None
    try:
        conformers = read(reading)
    except InputError as error:
        if not reading.saw_relative_energy:
            raise
        refusal = error
    if reading.saw_relative_energy:
        relative = read(second)
        # Among totals, a zero is a calculation that failed.
        if all((each.energy or 0) > _LOWEST_RELATIVE for each in relative):
            return relative, second
    if refusal:
        raise refusal
    return conformers, reading


def use_relative_energies(
    conformers: list[Conformer], reading: ReadingState, minima: bool
) -> list[Conformer]:
    """Keep relative energies for the ΔΔE of minima, and drop them from any other set."""
    if minima:
        reading.warn(
            "relative",
            f"{RELATIVE_ENERGIES}, not totals. They give ΔΔE, provided that the conformers of each "
            "molecule share their zero, and no residual.",
        )
        return conformers
    reading.note(
        "relative",
        f"{RELATIVE_ENERGIES}, not totals, and were not used. With --minima they give ΔΔE.",
    )
    return [replace(each, energy=None, optimal_energy=None) for each in conformers]
