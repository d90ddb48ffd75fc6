"""Checks of a whole set: that it can serve the task and the level that were asked for."""

from __future__ import annotations

from pathlib import Path

from optbench.conformer import Conformer
from optbench.datasets.file_record import Header, ReadingState
from optbench.datasets.sources import Source
from optbench.errors import InputError
from optbench.levels import Level
from optbench.wording import first_few

_MOST_ROWS = 1_000_000


def check_length(source: Source, header: Header, limit: int | None) -> None:
    """Refuse a set that is too large to keep in memory, unless there is a limit."""
    if limit is None and (header.rows or 0) * len(source.files) > _MOST_ROWS:
        raise InputError(
            f"{source.files[0]} has {header.rows:,} rows, and all of a set's are kept in memory. "
            f"Give --limit, or a set of up to {_MOST_ROWS:,}."
        )


def check_minima(
    source: Source, header: Header, reading: ReadingState, minima: bool, trajectories: Path | None
) -> None:
    """Refuse to read as minima a set that has none. Add a note if minima are read as starts."""
    if not minima:
        if header.minima:
            reading.note(
                "minima",
                f"Files like {source.name} hold minima, from which no energy can be gained. Add "
                "--minima, to measure how far a calculator drifts from them.",
            )
        return
    if trajectories:
        raise InputError("A set of minima is its own reference. Drop --trajectories or --minima.")
    if source.has_smiles_lists or header.minima is False:
        raise InputError(
            f"{source.name} holds no minima, but SMILES or conformers that were never relaxed. "
            "Drop --minima, or make minima with `optbench dataset build`."
        )


def check_only_starts(
    source: Source, own: str, level: Level, minima: bool, trajectories: Path | None
) -> None:
    """Refuse to take the minima or references of a set's own level for those of another."""
    fix = f"or make references at {level.name} with `optbench dataset build`."
    if minima:
        raise InputError(
            f"{source.name} is at {own}, and a minimum there is none at {level.name}, even with "
            f"--energy-unit ignore. Drop --level, or score its geometries as starts with --task "
            f"relaxation --strain estimate, {fix}"
        )
    if trajectories:
        raise InputError(
            f"{source.name} is at {own}, so the last frames of {trajectories} are no references "
            f"at {level.name}. Drop --trajectories and score its starts with --strain estimate, "
            f"{fix}"
        )


def check_correction(source: Source, reading: ReadingState, minima: bool) -> None:
    """Warn that references which optbench 0.4 had wrong were left out. Refuse them as minima."""
    if reading.correction and minima:
        raise InputError(f"{source.path}, {reading.correction}, or drop --minima.")
    if reading.correction and not reading.geometries_only:
        reading.warn(
            "correction",
            f"Some of this set's references were left out, as in {reading.correction}.",
        )


def warn_of_saddle_points(
    conformers: list[Conformer], source: Source, reading: ReadingState
) -> None:
    """Warn of the conformers whose references the card or the files mark as saddle points."""
    marked = {*source.saddle_points, *reading.saddle_points}
    ids = [
        each.id
        for each in conformers
        if each.id in marked
        and (each.optimal_energy is not None or each.optimal_positions is not None)
    ]
    if ids:
        reading.warn(
            "saddle points",
            f"The reference is a saddle point, not a minimum, for {first_few(ids)}. A calculator "
            "that leaves it may end lower, with a negative residual, and its RMSD is to the "
            "saddle.",
        )
