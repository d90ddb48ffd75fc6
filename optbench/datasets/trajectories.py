"""Reference geometries from a file of DFT trajectories.

Each conformer's last frame is its relaxed geometry, s_opt.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from optbench.conformer import Conformer
from optbench.datasets.file_record import FileRecord, ReadingState, number, vectors
from optbench.datasets.labels import labels_of, length_unit, level_fault
from optbench.datasets.names import identity_of
from optbench.datasets.readers import records_in
from optbench.datasets.unused import ENERGY_LIKE, account_for, note_unused
from optbench.errors import InputError, RecordError
from optbench.levels import Level
from optbench.units import KCAL_PER_MOL

_SAME_ENERGY = 0.05 * KCAL_PER_MOL


def with_references(
    conformers: Sequence[Conformer], path: Path, level: Level, reading: ReadingState
) -> list[Conformer]:
    """Return the conformers with their last frames as `optimal_positions`.

    A conformer that has no `optimal_energy` gets that frame's energy.
    """
    last = _last_frames(path, {conformer.id for conformer in conformers}, reading)
    if not last:
        raise InputError(
            f"{path} has no frame of this set's conformers, such as {conformers[0].id}. Frames are "
            "matched by moses_id and conformation_id, or by name: check that the two files belong "
            "together."
        )
    if absent := [conformer.id for conformer in conformers if conformer.id not in last]:
        total = len(conformers)
        reading.notice("trajectories-incomplete", case="absent", path=path, ids=absent, total=total)
    completed = []
    for conformer in conformers:
        frame = last.get(conformer.id)
        try:
            completed.append(_completed(conformer, frame, level, reading) if frame else conformer)
        except RecordError as error:
            place = last[conformer.id].place
            raise InputError(f"{path}, {place} ({conformer.id}): {error}.") from None
    note_unused(path, reading)
    return completed


def _last_frames(path: Path, wanted: set[str], reading: ReadingState) -> dict[str, FileRecord]:
    last: dict[str, FileRecord] = {}
    steps: dict[str, float] = {}
    for index, frame in enumerate(records_in(path, reading)):
        try:
            if frame.problem or frame.numbers is None:
                raise RecordError(frame.problem or "it has no coordinates")
            id, stated = identity_of(frame).id, frame.take("iteration")
            step = index if stated is None else number(stated, "iteration")
        except RecordError as error:
            raise InputError(f"{path}, {frame.place}: {error}.") from None
        if id not in wanted:
            continue
        if stated is None:
            reading.notice("trajectories-incomplete", case="unordered", path=path)
        if id not in last or step > steps[id]:
            last[id], steps[id] = frame, step
        elif step == steps[id] and not _same(frame.positions, last[id].positions):
            last[id].problem = f"{frame.place} is another frame with the same last iteration"
    return last


def _same(first: np.ndarray | None, second: np.ndarray | None) -> bool:
    return first is not None and second is not None and np.array_equal(first, second)


def _completed(
    conformer: Conformer, frame: FileRecord, level: Level, reading: ReadingState
) -> Conformer:
    numbers = conformer.start.numbers
    if frame.problem:
        raise RecordError(frame.problem)
    if not _same(frame.numbers, numbers):
        raise RecordError("its atoms, or their order, are not those of its start")
    if frame.header.level not in (None, level.name):
        raise RecordError(f"its level is {frame.header.level}, and the set's {level.name}")
    final = labels_of(frame, numbers, level, reading).get("energy")
    if level_fault(frame.header, numbers):  # which `labels_of` has refused, or recorded
        return conformer
    scale, _ = length_unit(frame, reading.options)
    positions = scale * vectors(frame.positions, len(numbers), "coordinates")
    # A frame gives only its geometry and energy, and repeats its start's other values.
    frame.values = {k: v for k, v in frame.values.items() if ENERGY_LIKE.search(k)}
    account_for(frame, reading)
    stored = conformer.optimal_energy
    if stored is not None and final is not None and abs(stored - final) > _SAME_ENERGY:
        gap = (final - stored) / KCAL_PER_MOL
        reading.notice("trajectories-incomplete", case="energy", id=conformer.id, gap=gap)
    optimum = final if stored is None else stored
    return replace(conformer, optimal_energy=optimum, optimal_positions=positions)
