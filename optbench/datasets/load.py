"""Reading a set: whole, as a stream, or as the input of `dataset build`."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import cast

from optbench.conformer import Conformer, ConformerSet, SetInfo, Skipped
from optbench.datasets.entry import Reading, SmilesEntry
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.sources import Source, find_source
from optbench.datasets.stream import Stream, provenance
from optbench.datasets.trajectories import with_references
from optbench.errors import InputError
from optbench.files import digest, sha256_of
from optbench.levels import DEFAULT_LEVEL, find_level

_AS_THE_FILE_SAYS = ReadOptions()


def load_set(
    text: str,
    *,
    trajectories: Path | None = None,
    limit: int | None = None,
    options: ReadOptions = _AS_THE_FILE_SAYS,
) -> ConformerSet:
    """Read and check the first conformers of a bundled set, a card, a file or a folder."""
    notes: list[str] = []
    reading = Reading(options, notes.append)
    source = find_source(text, reading)
    level, engine = provenance(source, reading)
    if source.has_smiles_lists and not options.skip_invalid:
        # Meet any wrong record before the slow embedding.
        deque(Stream(source, Reading(options), level, embed=False).read(limit), maxlen=0)
    conformers = cast(list[Conformer], list(Stream(source, reading, level).read(limit)))
    if not conformers:
        raise InputError(f"--limit {limit} leaves no conformers.")
    if paths := trajectories or source.trajectories():
        conformers = with_references(conformers, paths, level, reading)
    info = SetInfo(source.name, _sha256(source, paths, options), level.name, engine)
    return ConformerSet(info, tuple(conformers), tuple(notes), tuple(reading.skipped))


def read_inputs(
    path: Path | str,
    options: ReadOptions = _AS_THE_FILE_SAYS,
    on_note: Callable[[str], None] | None = None,
    skipped: list[Skipped] | None = None,
) -> Iterator[Conformer | SmilesEntry]:
    """Yield molecules to make new references for: no energies, and SMILES as they are.

    The records that `skip_invalid` leaves out are added to `skipped`.
    """
    reading = Reading(replace(options, energy_unit=IGNORE), on_note)
    reading.skipped = reading.skipped if skipped is None else skipped
    source = find_source(str(path), reading)
    return Stream(source, reading, find_level(DEFAULT_LEVEL), embed=False).read()


def _sha256(source: Source, trajectories: Path | None, options: ReadOptions) -> str:
    """Return the hash of a lone file, or of all the files and the options that were given."""
    hashes = [sha256_of(file) for file in source.files]
    given = {name: value for name, value in vars(options).items() if value is not None}
    given.pop("level", None)  # `SetInfo.level` has it
    given.pop("skip_invalid")  # it changes no record that can be read
    if len(hashes) == 1 and not trajectories and not given:
        return hashes[0]
    return digest([hashes, trajectories and sha256_of(trajectories), given])
