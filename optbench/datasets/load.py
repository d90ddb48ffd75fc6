"""Reading a set whole, or as the input of `dataset build`."""

from __future__ import annotations

import copy
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import cast

from optbench.chem.references import with_reference_change
from optbench.conformer import Conformer, ConformerSet, SetInfo, Skipped
from optbench.datasets.added_levels import added_levels
from optbench.datasets.file_record import FileRecord, ReadingState, SmilesRecord
from optbench.datasets.minima import as_minima, warn_of_limit
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.set_checks import (
    check_correction,
    check_exported_starts,
    check_length,
    check_minima,
    check_only_starts,
    warn_of_saddle_points,
    warn_of_starts,
)
from optbench.datasets.sources import Source, content_hash, find_source, task_on_card
from optbench.datasets.stream import (
    Stream,
    first_record,
    has_nabla2dft_layout,
    provenance,
    stated_level,
)
from optbench.datasets.trajectories import with_references
from optbench.errors import InputError
from optbench.files import digest, sha256_of
from optbench.levels import DEFAULT_LEVEL, Level, find_level, is_reference_only
from optbench.notices import Notice
from optbench.units import KCAL_PER_MOL

_DEFAULT_OPTIONS = ReadOptions()
_LOWEST_RELATIVE = -100 * KCAL_PER_MOL  # no conformer lies this far below another


def load_set(
    text: str,
    *,
    trajectories: Path | None = None,
    limit: int | None = None,
    options: ReadOptions = _DEFAULT_OPTIONS,
    minima: bool | None = None,
    with_paths: bool = True,
) -> ConformerSet:
    """Read and check the first `limit` conformers of a bundled set, a card, a file or a folder.

    With `minima`, each geometry is its own reference, and None leaves that to the set's card.
    Otherwise the last frames of `trajectories`, or of the card's trajectories, are the references.
    With `with_paths` false, no trajectories are read or downloaded. Of a set that has no references
    at the level of the options, only the starts are read.
    """
    minima = task_on_card(text) == "minima" if minima is None else minima
    reading = ReadingState(options)
    source = find_source(text, reading)
    first = first_record(source, reading)
    stated = stated_level(source, first.header)
    if _lacks_level(stated, options):
        levels = ", ".join([str(stated), *added_levels(source.path)])
        reading.notice("only-starts", name=source.name, levels=levels, level=options.level)
        options = reading.options = replace(options, energy_unit=IGNORE)
    level, engine = provenance(source, reading, first)
    check_length(source, first.header, limit)
    check_minima(source, first.header, reading, minima, trajectories)
    own = stated or (DEFAULT_LEVEL if has_nabla2dft_layout(first) else None)
    reading.geometries_only = options.energy_unit == IGNORE and own not in (None, level.name)
    if reading.geometries_only:
        check_only_starts(source, str(own), level, minima, trajectories)
    if source.has_smiles_lists and not options.skip_invalid:
        # Meet any wrong record before the slow embedding.
        deque(Stream(source, reading.anew(), level, embed=False).read(limit), maxlen=0)
    conformers, reading = _read_conformers(source, reading, level, limit)
    if not conformers:
        raise InputError(f"--limit {limit} leaves no conformers.")
    paths = None
    if minima:
        for other in sorted(reading.levels - {level.name}):  # in a folder's later files
            check_only_starts(source, other, level, minima, trajectories)
        if not check_exported_starts(source, first, reading):
            warn_of_starts(conformers, source, first, reading)
        conformers = as_minima(conformers, reading)
        if len(conformers) == limit:
            warn_of_limit(conformers, source, reading)
    elif with_paths and not reading.geometries_only:
        paths = trajectories or source.trajectories()
    if paths:
        conformers = with_references(conformers, paths, level, reading)
    check_correction(source, reading, minima)
    if reading.relative and minima:
        reading.notice("relative-energies")
    elif reading.relative:
        reading.notice("relative-energies-unused")
        conformers = [replace(each, energy=None, optimal_energy=None) for each in conformers]
    conformers = list(map(with_reference_change, conformers))
    warn_of_saddle_points(conformers, source, reading)
    labelled = any(c.energy is not None or c.optimal_positions is not None for c in conformers)
    if labelled or any(c.forces is not None for c in conformers):
        warn_of_assumed_level(source, reading, level, first)
    sha256 = set_hash(source, paths, options)
    sha256 = digest([sha256, "minima"]) if minima else sha256
    assumed = not (options.level or stated or labelled)
    return as_set(SetInfo(source.name, sha256, level.name, engine, assumed), conformers, reading)


def as_set(info: SetInfo, conformers: Sequence[Conformer], reading: ReadingState) -> ConformerSet:
    """Return conformers as a set, with the notices and skipped records of the pass over them."""
    notes, warnings = tuple(reading.notes), tuple(reading.warnings)
    return ConformerSet(info, tuple(conformers), notes, tuple(reading.skipped), warnings)


def _lacks_level(stated: str | None, options: ReadOptions) -> bool:
    """Return whether the options ask for references at another level than a set states."""
    if stated is None or options.level in (None, stated) or options.energy_unit == IGNORE:
        return False
    return not (is_reference_only(stated) or is_reference_only(str(options.level)))


def _read_conformers(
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


def options_at(text: str, options: ReadOptions, level: str) -> ReadOptions:
    """Return the options that read a set at another level than its own.

    Of a file that states no level, `--level` would claim the energies for that level. So they are
    left unread.
    """
    reading = ReadingState(options)
    source = find_source(text, reading)
    if stated_level(source, first_record(source, reading).header):
        return replace(options, level=level)
    return replace(options, level=level, energy_unit=IGNORE)


def read_inputs(
    path: Path | str,
    options: ReadOptions = _DEFAULT_OPTIONS,
    on_notice: Callable[[Notice], None] | None = None,
    skipped: list[Skipped] | None = None,
    limit: int | None = None,
) -> Iterator[Conformer | SmilesRecord]:
    """Yield molecules to make new references for: no energies, and SMILES as they are.

    The records that `skip_invalid` leaves out are added to `skipped`.
    """
    reading = ReadingState(replace(options, energy_unit=IGNORE), on_notice)
    reading.skipped = reading.skipped if skipped is None else skipped
    source = find_source(str(path), reading)
    check_length(source, first_record(source, reading).header, limit)
    return Stream(source, reading, find_level(DEFAULT_LEVEL), embed=False).read(limit)


def warn_of_assumed_level(
    source: Source, reading: ReadingState, level: Level, first: FileRecord | None = None
) -> None:
    """Warn if neither the user, the set's card nor its files state the level of its labels.

    Call it after the set has been read. `first` is the set's first record, if it is at hand.
    """
    first = first or first_record(source, reading)
    stated = reading.options.level or reading.levels or stated_level(source, first.header)
    if not (stated or has_nabla2dft_layout(first)):
        reading.notice("level-assumed", name=source.name, level=level.name)


def set_hash(source: Source, trajectories: Path | None, options: ReadOptions) -> str:
    """Return the hash of a lone file, or of all the files and the options that were given."""
    files = *source.files, *filter(None, [source.energies])
    listed = source.listed
    hashes = [listed.content_hash()] if listed else [content_hash(f, source.frames) for f in files]
    given = {name: value for name, value in vars(options).items() if value is not None}
    given.pop("level", None)  # `SetInfo.level` has it
    given.pop("skip_invalid")  # it changes no record that can be read
    if len(hashes) == 1 and not trajectories and not given:
        return hashes[0]
    return digest([hashes, trajectories and sha256_of(trajectories), given])
