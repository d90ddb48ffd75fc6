"""Outputs of ORCA, Gaussian and Psi4: single points, optimized geometries and scans."""

from __future__ import annotations

import io
import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.distance import pdist

from optbench.chem.molecule import check_size
from optbench.datasets.file_record import FileRecord, Header, ReadingState
from optbench.datasets.formats.programs import PROGRAMS, TO_XYZ, UNFINISHED, Point, program_of
from optbench.datasets.formats.stated_levels import level_to_state
from optbench.datasets.formats.text import opened
from optbench.datasets.group_keys import written
from optbench.datasets.options import IGNORE
from optbench.datasets.readers import stem
from optbench.errors import InputError, RecordError

_LONGEST = 2**28  # characters
_SAME_DISTANCE = 1e-4  # Å
_DUMMY = -1  # Gaussian's atomic number for a point of a Z-matrix


def read(path: Path, reading: ReadingState) -> Iterator[FileRecord]:
    """Yield the results at the level of the output's last job, and then whatever failed."""
    with opened(path, reading) as file:
        text = file.read(_LONGEST)
    if len(text) == _LONGEST:
        raise InputError(
            f"{path} is over {_LONGEST >> 20} MB, the limit for an output. Write its geometries "
            "and energies to an XYZ file."
        )
    program = str(program_of(text))
    parser = _parser(program, path)
    try:
        points = list(PROGRAMS[program][1](text))
        problems = [point.problem for point in points if point.problem]
        if UNFINISHED in points:  # its last energy may be only the first part of its method's
            points = [point for point in points if point.optimized]
        results = _results([point for point in points if not point.problem], parser, path, reading)
    except RecordError as error:
        problems, results = [str(error)], []
    if not (results or problems):
        problems = ["it has no geometry with a final energy; run it at the usual print level"]
    for number, (point, record) in enumerate(results, 1):
        record.place = f"result {number}"
        record.own_id = stem(path) + (f"_{number}" if len(results) > 1 else "")
        record.header = Header(
            level_to_state(point.level, path, reading),
            energy_unit="hartree",
            length_unit="angstrom",
            formation=False,
            minima=False if point.scanned is not None else None,
        )
        if point.scanned is not None:
            jobs = {other.job for other, _ in results}
            record.values["scan"] = stem(path) + (f"_job{point.job + 1}" if len(jobs) > 1 else "")
            if point.scanned:
                record.values["dihedral"] = written(point.scanned)
        record.computed = True
        _note_program(program, point, path, reading)
        yield record
    for problem in problems if results else problems[:1]:
        yield FileRecord(f"{program}'s output", problem=problem, headless=True)


def _parser(program: str, path: Path) -> Any:
    try:
        import cclib.parser
    except ImportError as error:
        raise InputError(
            f"{path} is an output of {program}, which needs the extra `outputs`. Run `pip install "
            "cclib`."
        ) from error
    return getattr(cclib.parser, program)


def _results(
    points: list[Point], parser: Any, path: Path, reading: ReadingState
) -> list[tuple[Point, FileRecord]]:
    """Return the points at the last one's level, without a later job's repeat of a geometry."""
    results: list[tuple[Point, FileRecord]] = []
    for point in points:
        if point.level != points[-1].level:
            reading.pass_over(path.name, f"an earlier job at {point.level}")
            continue
        record = _record(point, parser)
        if results and point.scanned is None and _is_repeat(record, results[-1][1]):
            results[-1][1].values["energy"] = point.energy
        else:
            results.append((point, record))
    return results


def _is_repeat(record: FileRecord, earlier: FileRecord) -> bool:
    return (
        np.array_equal(record.numbers, earlier.numbers)  # type: ignore[arg-type]
        and all(record.values[key] == earlier.values[key] for key in ("charge", "multiplicity"))
        and np.allclose(pdist(record.positions), pdist(earlier.positions), 0, _SAME_DISTANCE)
    )


def _record(point: Point, parser: Any) -> FileRecord:
    try:
        data = parser(io.StringIO(point.excerpt), loglevel=logging.CRITICAL).parse()
        numbers, positions = np.array(data.atomnos, dtype=int), np.array(data.atomcoords[-1])
        values = {"energy": point.energy, "charge": data.charge, "multiplicity": data.mult}
        real = numbers != _DUMMY
        numbers, positions = numbers[real], positions[real]
    except Exception as error:  # cclib raises whatever a damaged line leads to
        raise RecordError(
            "cclib cannot read its atoms, charge and multiplicity: it is damaged, or has point "
            f"charges or dummy atoms; {TO_XYZ}"
        ) from error
    check_size(len(numbers))
    if not numbers.all():
        raise RecordError("it has ghost atoms, or atoms that are no element; run it without them")
    return FileRecord("", numbers, positions, values)


def _note_program(program: str, point: Point, path: Path, reading: ReadingState) -> None:
    """Say which energies were taken, and warn if they come from several programs or grids."""
    if reading.options.energy_unit == IGNORE:
        return
    reading.notice("energies-read-as", case="output", program=program, level=point.level)
    first, settings = reading.programs.setdefault(program, (path.name, point.numerical))
    if differing := settings ^ point.numerical:
        named = ", ".join(sorted(differing))
        reading.notice(
            "levels-mixed", case="settings", first=first, other=path.name, settings=named
        )
    if len(reading.programs) > 1:
        programs = " and ".join(sorted(reading.programs))
        reading.notice("levels-mixed", case="programs", programs=programs, other=path.name)
