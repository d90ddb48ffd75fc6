"""Checks of a whole set: that it can serve the task and the level that were asked for."""

from __future__ import annotations

import re
import shlex
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from optbench.chem.connectivity import distances_of
from optbench.conformer import Conformer
from optbench.datasets.file_record import FileRecord, Header, ReadingState
from optbench.datasets.sources import Source
from optbench.datasets.stream import has_nabla2dft_layout
from optbench.errors import InputError
from optbench.levels import Level
from optbench.notices import Notice
from optbench.units import HARTREE, KCAL_PER_MOL

_MOST_ROWS = 1_000_000
_SAME_ENERGY = 0.05 * KCAL_PER_MOL
_SAME_DISTANCE = 0.1  # Å
_UNRELAXED_FORCE = 0.01  # Hartree/Å; about twice the loosest usual threshold for a minimum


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
            reading.notice("minima-as-starts", name=source.name)
        return
    if trajectories:
        raise InputError(
            "A set of minima is its own reference. Drop --trajectories, or score the geometries "
            "as starts with --task relaxation."
        )
    if source.has_smiles_lists or header.minima is False:
        raise InputError(
            f"{source.name} holds no minima, but SMILES or conformers that were never relaxed. "
            "Score them with --task relaxation, or make minima with `optbench dataset build`."
        )


def check_exported_starts(source: Source, first: FileRecord, reading: ReadingState) -> bool:
    """Return whether a set is an export of starts. Refuse it as frames; warn of it as minima."""
    keys = first.values
    if "optbench_export" not in keys or keys.get("role") != "start":
        return False
    # An export of optbench 0.5 names no task. Its other tasks give `tfd`, `scan` or no `steps`.
    unnamed = "relaxation" if "steps" in keys and not keys.keys() & {"tfd", "scan"} else None
    if keys.get("task", unnamed) != "relaxation":
        return False
    stem = _file_stem(source, reading)
    told = reading.notice("not-minima", case="export", name=source.name, stem=stem)
    if reading.frames:
        raise InputError(told)
    return True


def warn_of_starts(
    conformers: Sequence[Conformer], source: Source, first: FileRecord, reading: ReadingState
) -> Notice | None:
    """Warn if geometries that are read as minima or frames are the starts of relaxations.

    Return the warning, or None if there is none. The frames of a scan need not be minima.
    """
    if reading.frames:
        conformers = [each for each in conformers if not each.keys.keys() & {"scan", "dihedral"}]
    code, stem = (
        "frames-are-starts" if reading.frames else "not-minima",
        _file_stem(source, reading),
    )
    for each in conformers:
        if sign := _sign_of_start(each):
            flags = _flags_to_relax(each, source, reading)
            return reading.notice(
                code, case=sign[0], size=sign[1], id=each.id, flags=flags, stem=stem
            )
    # Minima keep their forces, which their task judges. Frames do not.
    if reading.frames and conformers and (force := _large_force(first)):
        return reading.notice(
            code, case="force", size=force * HARTREE, id=conformers[0].id, stem=stem
        )
    return None


def _sign_of_start(conformer: Conformer) -> tuple[str, float] | None:
    """Return by what energy (kcal/mol) or distance (Å) a start differs from its reference."""
    energy, lowest = conformer.energy, conformer.optimal_energy
    if energy is not None and lowest is not None:
        if energy - lowest > _SAME_ENERGY:
            return "energy", (energy - lowest) / KCAL_PER_MOL
    elif conformer.optimal_positions is not None:
        start, end = map(distances_of, (conformer.start.positions, conformer.optimal_positions))
        pairs = np.triu_indices(len(start), 1)
        if (change := np.abs(start[pairs] - end[pairs]).max(initial=0)) > _SAME_DISTANCE:
            return "distance", change
    return None


def _large_force(record: FileRecord) -> float | None:
    """Return the largest force, in Hartree/Å, of an unrelaxed record in ∇²DFT's layout."""
    forces = record.values.get("forces")
    if not has_nabla2dft_layout(record) or "optimal_energy" in record.values:
        return None
    try:
        largest = np.linalg.norm(np.array(forces, np.float64).reshape(-1, 3), axis=1).max()
    except (TypeError, ValueError):  # it has no forces, and frames need none
        return None
    return float(largest) if largest > _UNRELAXED_FORCE else None


def _flags_to_relax(conformer: Conformer, source: Source, reading: ReadingState) -> str:
    """Return the flags with which `optbench run` reads this set and its references."""
    words = ["--data", source.name if source.is_bundled else str(source.path)]
    for name, value in vars(reading.options).items():
        if isinstance(value, str | int) and value is not False:
            words += ["--" + name.replace("_", "-"), *([] if value is True else [str(value)])]
    card = source.card
    on_card = card and (card.get("trajectories_file", str) or card.get("trajectories_url", str))
    if conformer.optimal_positions is None and not on_card:
        words += ["--trajectories", "FILE"]
    return shlex.join(words)


def _file_stem(source: Source, reading: ReadingState) -> str:
    """Return a name for the files that are made from one set at one level."""
    folder = source.path.absolute().parent.name
    if folder.endswith("_levels"):  # an added level, whose own name is only the level's
        words = [folder.removesuffix("_levels"), source.path.stem]
    else:
        words = [source.name, reading.options.level or ""]
    return re.sub(r"[^\w+-]+", "_", " ".join(words).strip()).lstrip("-")


def check_only_starts(
    source: Source, own: str, level: Level, minima: bool, trajectories: Path | None
) -> None:
    """Refuse to use a set's minima or references at another level than their own."""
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
        raise InputError(
            f"{source.path}, {reading.correction}, or use --task relaxation, and drop --minima "
            "if it was given."
        )
    if reading.correction and not reading.geometries_only:
        reading.notice("references-left-out", fault=reading.correction)


def warn_of_saddle_points(
    conformers: list[Conformer], source: Source, reading: ReadingState
) -> None:
    """Warn of the conformers whose references the card or the files mark as saddle points."""
    marked = {*source.saddle_points, *reading.saddle_points}
    known = (
        c for c in conformers if c.optimal_energy is not None or c.optimal_positions is not None
    )
    if ids := [each.id for each in known if each.id in marked]:
        reading.notice("saddle-references", ids=ids)
