"""Reading the data for fine-tuning, dropping its outliers, and holding molecules out of it."""

from __future__ import annotations

import math
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from optbench.build.sets import trajectories_of
from optbench.chem.bond_orders import graph_of
from optbench.conformer import Conformer, ConformerSet, Floats, Geometry
from optbench.datasets.file_record import ReadingState
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.load import load_set
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.sources import Source, content_hash, find_source
from optbench.datasets.stream import Stream, first_record, stated_level
from optbench.errors import InputError
from optbench.files import Name, digest
from optbench.levels import Level
from optbench.notices import Notice, notice, restored
from optbench.progress import tell

_MOST_REPLAYED = 20_000
_MOST_HELD_OUT = 20  # molecules, unless more are asked for
_MOST_HELD_ROWS = 200
_ONE_IN = 5  # one molecule in so many is held out
_ONLY_FOR_RUN = ("minima-as-starts", "smiles-embedded")  # notices about `optbench run`
# In eV/Å, on one atom; about 10 Hartree/Bohr. A larger force comes from overlapping atoms, a wrong
# unit or a wrong SCF solution.
LARGEST_FORCE = 500.0


@dataclass(frozen=True)
class LabelledSet:
    """Geometries with forces at the model's level, and perhaps energies."""

    name: str
    sha256: str
    conformers: tuple[Conformer, ...]
    level_stated: bool  # if not, the oracle is asked to confirm it
    warnings: tuple[str, ...] = ()  # from reading them


@dataclass(frozen=True)
class DataSplit:
    """The data, split by molecule. A molecule is its graph, whatever its name or isomer."""

    molecules: dict[str, list[Conformer]]  # the starts to train on
    free: LabelledSet  # the labels that came with them, which cost no DFT
    replay: LabelledSet
    replayed: set[str]  # the graphs of the replayed molecules
    held_out: list[Conformer]  # one start of each molecule
    held_rows: LabelledSet  # the held-out rows of the replayed set
    notes: list[str]  # the sets' warnings, and what was left out

    def graphs(self) -> set[str]:
        """Return the molecules that are trained on regardless of what active learning selects."""
        ids = {each.id for each in self.free.conformers}
        own = {key for key, starts in self.molecules.items() if ids & {s.id for s in starts}}
        return own | self.replayed


def read_data(
    data: Name, trajectories: Name | None, limit: int | None, options: ReadOptions, level: Level
) -> tuple[ConformerSet, LabelledSet]:
    """Return a set, and the labels that its starts and its paths have."""
    text, options = os.fspath(data), replace(options, level=level.name)
    source = find_source(text, ReadingState(options))
    stated = stated_level(source, first_record(source, ReadingState(options)).header)
    if stated not in (None, level.name):
        tell(notice("tuning-on-starts", name=source.name, stated=stated, level=level.name))
        options = replace(options, energy_unit=IGNORE)
    usable = options.energy_unit != IGNORE
    paths = (Path(trajectories) if trajectories else _paths_of(source)) if usable else None
    found = load_set(text, trajectories=paths, limit=limit, options=options, with_paths=usable)
    for each in restored([*found.notes, *found.warnings]):
        if each.code == "relative-energies-unused":  # its remedy is a flag of `optbench run`
            each = Notice(each.statement, each.kind)
        if each.code not in _ONLY_FOR_RUN:
            tell(each)
    starts = {conformer.id: conformer for conformer in found.conformers}
    rows = [each for each in found.conformers if each.forces is not None]
    if paths:
        file = find_source(str(paths), ReadingState(options))
        for frame in _labelled(file, ReadingState(options), level):
            own = starts.get(frame.id)
            if own and (own.forces is None or not _coincide(own.start, frame.start)):
                rows.append(frame)
    sha256 = found.info.sha256
    return found, LabelledSet(source.name, sha256, tuple(rows), stated is not None, found.warnings)


def read_replay(replay: Name | None, skip_invalid: bool, level: Level, seed: int) -> LabelledSet:
    """Return a set's labelled rows, or a random sample of a large one."""
    if replay is None:
        return LabelledSet("", "", (), True)
    options = ReadOptions(skip_invalid=skip_invalid)
    reading = ReadingState(options, tell)
    source = find_source(os.fspath(replay), reading)
    stated = stated_level(source, first_record(source, ReadingState(options)).header)
    if stated not in (None, level.name):
        raise InputError(
            f"{source.name} is at {stated}, and the model at {level.name}. Replay a set at the "
            "model's level, or drop --replay."
        )
    random, kept = np.random.default_rng([seed, 3]), list[Conformer]()
    for count, row in enumerate(_labelled(source, reading, level), 1):
        if count <= _MOST_REPLAYED:
            kept.append(row)
        elif (place := random.integers(count)) < _MOST_REPLAYED:
            kept[place] = row
    if not kept:
        raise InputError(
            f"{source.name} has no forces to replay. Give --replay a labelled set, such as the "
            "network's training data, or drop it."
        )
    sha256 = digest([content_hash(file) for file in source.files])
    warnings = tuple(warning.of(source.name) for warning in reading.warnings)
    return LabelledSet(source.name, sha256, tuple(kept), stated is not None, warnings)


def _paths_of(source: Source) -> Path | None:
    """Return the card's file of paths, or the one that was built together with the set."""
    if found := source.trajectories():
        return found
    build = None if source.is_folder else our_metadata(source.path).get("build")
    beside = trajectories_of(source.path) if build else None
    return beside if beside and our_metadata(beside).get("build") == build else None


def _labelled(source: Source, reading: ReadingState, level: Level) -> Iterator[Conformer]:
    for row in Stream(source, reading, level, with_bonds=False, embed=False, distinct=False).read():
        if isinstance(row, Conformer) and row.forces is not None:
            yield row


def _coincide(one: Geometry, other: Geometry) -> bool:
    return len(one) == len(other) and np.allclose(one.positions, other.positions, 0, 1e-6)


def split(
    data: ConformerSet,
    free: LabelledSet,
    replay: LabelledSet,
    unsupported: Mapping[Conformer, str],
    *,
    labels: int,
    holdout: int | None,
    seed: int,
    seen: Callable[[Geometry], bool],
) -> DataSplit:
    """Hold molecules out of the data and the replayed set, first those not `seen` before."""
    starts, left_out = _covered(data.info.name, data.conformers, unsupported)
    rows, not_replayed = _covered(replay.name, replay.conformers, unsupported)
    plausible, absurd_replayed = without_outliers(replay.name, rows)
    if rows and not plausible:
        raise InputError(
            f"Every label of {replay.name} has absurd forces. Mend the file, or drop --replay."
        )

    def shuffled(groups: dict[str, list[Conformer]]) -> list[str]:
        return sorted(groups, key=lambda key: (seen(groups[key][0].start), digest([seed, key])))

    molecules = _by_molecule(starts)
    if holdout is None:
        affordable = min(max(2, (labels + len(free.conformers)) // 10), _MOST_HELD_OUT)
        holdout = min(math.ceil(len(molecules) / _ONE_IN), affordable, len(molecules) - 1)
    if holdout >= len(molecules):
        raise InputError(
            f"--holdout {holdout} leaves none of the {len(molecules)} molecules of "
            f"{data.info.name} to train on. Hold fewer out."
        )
    held = {key: molecules.pop(key)[0] for key in shuffled(molecules)[:holdout]}
    ids = {conformer.id for group in molecules.values() for conformer in group}

    replayed = {key: group for key, group in _by_molecule(plausible).items() if key not in held}
    apart = [key for key in shuffled(replayed) if key not in molecules]
    count = min(math.ceil(len(replayed) / _ONE_IN), len(replayed) - 1, _MOST_HELD_ROWS)
    held_rows = [row for key in apart[: max(0, count)] for row in replayed.pop(key)]
    own, absurd = without_outliers(free.name, [row for row in free.conformers if row.id in ids])
    free = replace(free, conformers=own)
    if not labels and not free.conformers:
        what = "plausible forces" if absurd else "forces"
        raise InputError(
            f"{data.info.name} has no {what} at {data.info.level} to "
            "train on. Give --labels above 0, or a set from `optbench dataset build`."
        )
    return DataSplit(
        molecules,
        free,
        replace(replay, conformers=tuple(row for group in replayed.values() for row in group)),
        set(replayed),
        list(held.values()),
        replace(replay, conformers=tuple(held_rows[:: len(held_rows) // _MOST_HELD_ROWS + 1])),
        [*free.warnings, *replay.warnings, *left_out, *not_replayed, *absurd, *absurd_replayed],
    )


def _covered(
    name: str, conformers: Sequence[Conformer], unsupported: Mapping[Conformer, str]
) -> tuple[list[Conformer], list[Notice]]:
    """Return the conformers that the network supports, and a note on any that it does not."""
    if not (lost := [each for each in conformers if each in unsupported]):
        return list(conformers), []
    id, reason = lost[0].id, unsupported[lost[0]]
    if len(lost) == len(conformers):
        raise InputError(
            f"The network treats no molecule of {name}, such as {id}: {reason}. To teach it other "
            "elements, list them under `elements` in a card."
        )
    values = {"n": len(lost), "total": len(conformers), "id": id, "reason": reason}
    tell(note := notice("tuning-data-left-out", case="unsupported", name=name, **values))
    return [each for each in conformers if each not in unsupported], [note]


def _by_molecule(conformers: Sequence[Conformer]) -> dict[str, list[Conformer]]:
    groups = defaultdict(list)
    for conformer in conformers:
        groups[graph_of(conformer.start)].append(conformer)
    return dict(groups)


def outlier_reason(forces: Floats | None) -> str | None:
    """Return why a label's forces, (atoms, 3) in eV/Å, are implausible, or None."""
    if forces is None or (largest := np.linalg.norm(forces, axis=1).max()) <= LARGEST_FORCE:
        return None
    return f"it has an absurd force of {largest:,.0f} eV/Å"


def without_outliers(
    name: str, rows: Sequence[Conformer]
) -> tuple[tuple[Conformer, ...], list[Notice]]:
    """Return the rows whose forces are plausible, and a note on any others."""
    absurd = {row: reason for row in rows if (reason := outlier_reason(row.forces))}
    if not absurd:
        return tuple(rows), []
    example, reason = next(iter(absurd.items()))
    values = {"n": len(absurd), "total": len(rows), "id": example.id, "reason": reason}
    note = notice("tuning-data-left-out", case="outliers", name=name, limit=LARGEST_FORCE, **values)
    tell(note)
    return tuple(row for row in rows if row not in absurd), [note]
