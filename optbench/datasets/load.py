"""Reading a set: whole, as a stream, or as the input of `dataset build`."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

from optbench.conformer import Conformer, ConformerSet, SetInfo, Skipped
from optbench.datasets.entry import Header, Reading, SmilesEntry
from optbench.datasets.minima import as_minima
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.sources import Source, content_hash, find_source
from optbench.datasets.stream import Stream, first_entry, provenance, stated_level
from optbench.datasets.trajectories import with_references
from optbench.errors import InputError
from optbench.files import digest, sha256_of
from optbench.levels import DEFAULT_LEVEL, find_level

_AS_THE_FILE_SAYS = ReadOptions()
_MOST_ROWS = 1_000_000


def load_set(
    text: str,
    *,
    trajectories: Path | None = None,
    limit: int | None = None,
    options: ReadOptions = _AS_THE_FILE_SAYS,
    minima: bool = False,
    with_paths: bool = True,
) -> ConformerSet:
    """Read and check the first conformers of a bundled set, a card, a file or a folder."""
    notes: list[str] = []
    reading = Reading(options, notes.append)
    source = find_source(text, reading)
    level, engine = provenance(source, reading)
    header = first_entry(source, reading).header
    _check_length(source, header, limit)
    minima = _holds_minima(source, header, reading, minima, trajectories)
    if source.has_smiles_lists and not options.skip_invalid:
        # Meet any wrong record before the slow embedding.
        deque(Stream(source, Reading(options), level, embed=False).read(limit), maxlen=0)
    conformers = cast(list[Conformer], list(Stream(source, reading, level).read(limit)))
    if not conformers:
        raise InputError(f"--limit {limit} leaves no conformers.")
    if minima:
        conformers = as_minima(conformers, reading)
    if paths := None if minima or not with_paths else trajectories or source.trajectories():
        conformers = with_references(conformers, paths, level, reading)
    sha256 = _sha256(source, paths, options)
    stated = options.level or stated_level(source, header)
    labelled = any(c.energy is not None or c.optimal_positions is not None for c in conformers)
    sha256 = digest([sha256, "minima"]) if minima else sha256
    info = SetInfo(source.name, sha256, level.name, engine, not (stated or labelled))
    return ConformerSet(info, tuple(conformers), tuple(notes), tuple(reading.skipped))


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


def _check_length(source: Source, header: Header, limit: int | None) -> None:
    if limit is None and (header.rows or 0) * len(source.files) > _MOST_ROWS:
        raise InputError(
            f"{source.files[0]} has {header.rows:,} rows, and all of a set's are kept in memory. "
            f"Give --limit, or a set of up to {_MOST_ROWS:,}."
        )


def _holds_minima(
    source: Source, header: Header, reading: Reading, asked: bool, trajectories: Path | None
) -> bool:
    """Return whether the set is to be read as minima, having checked that it can be."""
    if not (asked or (source.card and source.card.get("minima", bool))):
        if header.minima:
            reading.note(
                "minima",
                f"Files like {source.name} hold minima, from which no energy can be gained. Add "
                "--minima, to measure how far a calculator drifts from them.",
            )
        return False
    if trajectories:
        raise InputError("A set of minima is its own reference. Drop --trajectories or --minima.")
    if source.has_smiles_lists or header.minima is False:
        raise InputError(
            f"{source.name} holds no minima, but SMILES or conformers that were never relaxed. "
            "Drop --minima, or make minima with `optbench dataset build`."
        )
    return True


def _sha256(source: Source, trajectories: Path | None, options: ReadOptions) -> str:
    """Return the hash of a lone file, or of all the files and the options that were given."""
    hashes = [content_hash(file) for file in source.files]
    given = {name: value for name, value in vars(options).items() if value is not None}
    given.pop("level", None)  # `SetInfo.level` has it
    given.pop("skip_invalid")  # it changes no record that can be read
    if len(hashes) == 1 and not trajectories and not given:
        return hashes[0]
    return digest([hashes, trajectories and sha256_of(trajectories), given])
