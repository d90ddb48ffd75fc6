"""Reading a set: whole, as a stream, or as the input of `dataset build`."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

from optbench.conformer import Conformer, ConformerSet, SetInfo, Skipped
from optbench.datasets.entry import Entry, Header, Reading, SmilesEntry
from optbench.datasets.minima import as_minima, warn_of_limit
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.set_warnings import LEVEL_ASSUMED, RELATIVE_ENERGIES, listed
from optbench.datasets.sources import Source, content_hash, find_source, task_on_card
from optbench.datasets.stream import Stream, first_entry, is_published, provenance, stated_level
from optbench.datasets.trajectories import with_references
from optbench.errors import InputError
from optbench.files import digest, sha256_of
from optbench.levels import DEFAULT_LEVEL, Level, find_level
from optbench.units import KCAL_PER_MOL

_AS_THE_FILE_SAYS = ReadOptions()
_MOST_ROWS = 1_000_000
_LOWEST_RELATIVE = -100 * KCAL_PER_MOL  # no conformer lies this far below another


def load_set(
    text: str,
    *,
    trajectories: Path | None = None,
    limit: int | None = None,
    options: ReadOptions = _AS_THE_FILE_SAYS,
    minima: bool | None = None,
    with_paths: bool = True,
) -> ConformerSet:
    """Read and check the first conformers of a bundled set, a card, a file or a folder.

    With `minima`, each geometry is its own reference. None leaves that to the set's card.
    """
    minima = task_on_card(text) == "minima" if minima is None else minima
    reading = Reading(options)
    source = find_source(text, reading)
    first = first_entry(source, reading)
    level, engine = provenance(source, reading, first)
    _check_length(source, first.header, limit)
    _check_minima(source, first.header, reading, minima, trajectories)
    stated = stated_level(source, first.header)
    own = stated or (DEFAULT_LEVEL if is_published(first) else None)
    reading.geometries_only = options.energy_unit == IGNORE and own not in (None, level.name)
    if reading.geometries_only:
        _check_only_starts(source, str(own), level, minima, trajectories)
    if source.has_smiles_lists and not options.skip_invalid:
        # Meet any wrong record before the slow embedding.
        deque(Stream(source, Reading(options), level, embed=False).read(limit), maxlen=0)
    conformers, reading = _read(source, reading, level, limit)
    if not conformers:
        raise InputError(f"--limit {limit} leaves no conformers.")
    paths = None
    if minima:
        for other in sorted(reading.levels - {level.name}):  # in a folder's later files
            _check_only_starts(source, other, level, minima, trajectories)
        conformers = as_minima(conformers, reading)
        if len(conformers) == limit:
            warn_of_limit(conformers, source, reading)
    elif with_paths and not reading.geometries_only:
        paths = trajectories or source.trajectories()
    if paths:
        conformers = with_references(conformers, paths, level, reading)
    _check_correction(source, reading, minima)
    if reading.relative:
        conformers = _for_differences(conformers, reading, minima)
    _warn_of_saddle_points(conformers, source, reading)
    labelled = any(c.energy is not None or c.optimal_positions is not None for c in conformers)
    has_labels = labelled or any(c.forces is not None for c in conformers)
    if has_labels:
        warn_of_assumed_level(source, reading, level, first)
    sha256 = _sha256(source, paths, options)
    sha256 = digest([sha256, "minima"]) if minima else sha256
    assumed = not (options.level or stated or labelled)
    info = SetInfo(source.name, sha256, level.name, engine, assumed)
    notes, warnings = tuple(reading.notes), tuple(reading.warnings)
    return ConformerSet(info, tuple(conformers), notes, tuple(reading.skipped), warnings)


def read_inputs(
    path: Path | str,
    options: ReadOptions = _AS_THE_FILE_SAYS,
    on_note: Callable[[str], None] | None = None,
    skipped: list[Skipped] | None = None,
    limit: int | None = None,
) -> Iterator[Conformer | SmilesEntry]:
    """Yield molecules to make new references for: no energies, and SMILES as they are.

    The records that `skip_invalid` leaves out are added to `skipped`.
    """
    reading = Reading(replace(options, energy_unit=IGNORE), on_note)
    reading.skipped = reading.skipped if skipped is None else skipped
    source = find_source(str(path), reading)
    _check_length(source, first_entry(source, reading).header, limit)
    return Stream(source, reading, find_level(DEFAULT_LEVEL), embed=False).read(limit)


def warn_of_assumed_level(
    source: Source, reading: Reading, level: Level, first: Entry | None = None
) -> None:
    """Warn if neither the user, the set's card nor its files state the level of its labels.

    Call it after the set has been read. `first` is the set's first record, if it is at hand.
    """
    first = first or first_entry(source, reading)
    stated = reading.options.level or reading.levels or stated_level(source, first.header)
    if not (stated or is_published(first)):
        reading.warn(
            "level",
            f"{LEVEL_ASSUMED}: {source.name} states none, and its labels were taken to be at "
            f"{level.name}. Give --level to confirm that, or to name another.",
        )


def _read(
    source: Source, reading: Reading, level: Level, limit: int | None
) -> tuple[list[Conformer], Reading]:
    """Return a set's conformers and the pass that read them, a second one for relative energies."""

    def read(one_pass: Reading) -> list[Conformer]:
        return cast(list[Conformer], list(Stream(source, one_pass, level).read(limit)))

    second = copy.deepcopy(reading)
    second.relative, refusal = True, None
    try:
        conformers = read(reading)
    except InputError as error:
        if not reading.met_relative:
            raise
        refusal = error
    if reading.met_relative:
        relative = read(second)
        # Among totals, a zero is a calculation that failed.
        if all((each.energy or 0) > _LOWEST_RELATIVE for each in relative):
            return relative, second
    if refusal:
        raise refusal
    return conformers, reading


def _for_differences(
    conformers: list[Conformer], reading: Reading, minima: bool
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


def _check_only_starts(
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


def _check_correction(source: Source, reading: Reading, minima: bool) -> None:
    """Say that wrong references of an earlier optbench were left out. As minima, refuse them."""
    if reading.correction and minima:
        raise InputError(f"{source.path}, {reading.correction}, or drop --minima.")
    if reading.correction and not reading.geometries_only:
        reading.warn(
            "correction",
            f"Some of this set's references were left out, as in {reading.correction}.",
        )


def _warn_of_saddle_points(conformers: list[Conformer], source: Source, reading: Reading) -> None:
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
            f"The reference is a saddle point, not a minimum, for {listed(ids)}. A calculator that "
            "leaves it may end lower, with a negative residual, and its RMSD is to the saddle.",
        )


def _check_length(source: Source, header: Header, limit: int | None) -> None:
    if limit is None and (header.rows or 0) * len(source.files) > _MOST_ROWS:
        raise InputError(
            f"{source.files[0]} has {header.rows:,} rows, and all of a set's are kept in memory. "
            f"Give --limit, or a set of up to {_MOST_ROWS:,}."
        )


def _check_minima(
    source: Source, header: Header, reading: Reading, minima: bool, trajectories: Path | None
) -> None:
    """Refuse to read as minima a set that cannot hold any, and note one that is not read so."""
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


def _sha256(source: Source, trajectories: Path | None, options: ReadOptions) -> str:
    """Return the hash of a lone file, or of all the files and the options that were given."""
    hashes = [content_hash(file) for file in source.files]
    given = {name: value for name, value in vars(options).items() if value is not None}
    given.pop("level", None)  # `SetInfo.level` has it
    given.pop("skip_invalid")  # it changes no record that can be read
    if len(hashes) == 1 and not trajectories and not given:
        return hashes[0]
    return digest([hashes, trajectories and sha256_of(trajectories), given])
