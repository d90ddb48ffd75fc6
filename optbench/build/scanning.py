"""`dataset build --task torsions`: from molecules, or a user's own frames, to relaxed scans."""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

from optbench.build import conformer_search, cost, scan_bonds, wavefront
from optbench.build.building import BuildStage, Input
from optbench.build.isomers import with_stated_isomers
from optbench.build.layout import own_keys
from optbench.build.sets import basis_size
from optbench.build.task_sets import Row, TaskRequest, TaskWork
from optbench.build.wavefront import ScanResult
from optbench.chem.connectivity import bonds_changed
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer, Geometry, KeyValue, Skipped
from optbench.datasets.file_record import FileRecord, ReadingState, SmilesRecord
from optbench.datasets.frames import checked_groups
from optbench.datasets.group_keys import Dihedrals, dihedrals_of, spell_group_keys, written
from optbench.datasets.grouping import grouped
from optbench.datasets.options import IGNORE, ReadOptions
from optbench.datasets.set_checks import check_length
from optbench.datasets.sources import find_source
from optbench.datasets.stream import Stream, first_record
from optbench.engines.base import EngineSpec
from optbench.engines.registry import traits
from optbench.errors import InputError, RecordError
from optbench.files import digest
from optbench.geomopt.evaluations import Evaluation
from optbench.levels import DEFAULT_LEVEL, find_level
from optbench.notices import notice
from optbench.progress import tell
from optbench.store.facts import Facts
from optbench.store.schema import pack
from optbench.wording import first_few
from optbench.workers.sandbox import Job

DEFAULT_STEP, _LEAST_STEP, _WIDEST_STEP = 15.0, 1.0, 120.0  # degrees
_FRAME_KEYS = {"scan", "dihedral", "dihedral_angle", "scan_step"}  # any of them marks a frame


@dataclass(frozen=True, eq=False)
class _Scan:
    """A scan to make from some starts of one molecule, or else a user's own frames to relax."""

    name: str
    molecule: str
    inputs: Sequence[Conformer]
    dihedrals: Dihedrals
    angles: Sequence[float] = ()  # none for a user's own frames

    def __len__(self) -> int:
        return len(self.angles or self.inputs)

    def frame(self, place: int) -> tuple[str, Conformer, dict[str, KeyValue]]:
        """Return what a message calls a frame, the input that it is made from, and its keys."""
        entry = self.inputs[0 if self.angles else place]
        keys = own_keys(entry) | {"scan": self.name, "dihedral": written(self.dihedrals)}
        if not self.angles:
            return entry.id, entry, keys | {"input_id": entry.id}
        angle = self.angles[place]
        return f"{self.name} at {angle:g}°", entry, keys | {"dihedral_angle": angle}


def request(level: EngineSpec, patterns: Sequence[str], step: float | None) -> TaskRequest:
    """Return the request for scans, or raise `InputError` if a pattern or the step is wrong."""
    for smarts in patterns:
        scan_bonds.parse_pattern(smarts)
    degrees = DEFAULT_STEP if step is None else float(step)
    is_in_range = _LEAST_STEP <= degrees <= _WIDEST_STEP
    if not (is_in_range and math.isclose(360 / degrees, round(360 / degrees))):
        raise InputError(
            f"--scan-step must divide 360°, and lie between {_LEAST_STEP:g} and {_WIDEST_STEP:g}, "
            f"as 10, 15 and 30 do. It is {degrees:g}."
        )
    rows = functools.partial(_rows, patterns=patterns, step=step)
    return TaskRequest("torsions", level, rows, {"scan": list(patterns), "scan_step": degrees})


def read(
    path: Path, options: ReadOptions, skipped: list[Skipped], limit: int | None
) -> list[Input]:
    """Return the molecules to scan, and then any frames with a checked `scan` and `dihedral`."""
    reading = ReadingState(replace(options, energy_unit=IGNORE), tell)
    reading.skipped = skipped
    source = find_source(str(path), reading)
    check_length(source, first_record(source, reading).header, limit)
    reading.frames = any(map(_is_frame, itertools.islice(source.records(reading.anew()), limit)))
    inputs = list(Stream(source, reading, find_level(DEFAULT_LEVEL), embed=False).read(limit))
    frames = [each for each in inputs if each.keys.keys() & _FRAME_KEYS]
    if flat := [each.id for each in frames if isinstance(each, SmilesRecord)]:
        raise InputError(
            f"{first_few(flat)}: a `scan` or a `dihedral` belongs to a frame with coordinates, and "
            "not to a SMILES. Remove those columns, and choose the bonds with --scan SMARTS."
        )
    molecules = [each for each in inputs if not each.keys.keys() & _FRAME_KEYS]
    groups = grouped(cast(list[Conformer], frames), reading, all_scans=True, given=())
    return [*molecules, *(f for g in checked_groups(groups, source, reading, True, ()) for f in g)]


def _is_frame(record: FileRecord) -> bool:
    """Return whether a record says, in any program's way, that it belongs to a scan."""
    try:
        spell_group_keys(record)
    except RecordError:  # reading it as a frame reports what is wrong with its dihedral
        return True
    return bool(record.values.keys() & _FRAME_KEYS)


def _rows(
    work: TaskWork, inputs: Sequence[Input], patterns: Sequence[str], step: float | None
) -> list[Row]:
    """Make or relax every scan, and return its frames in order."""
    molecules = [each for each in inputs if "scan" not in each.keys]
    if not molecules and (patterns or step is not None):
        raise InputError(
            "The input holds the frames of scans, each of which is relaxed at its own dihedral. "
            "Drop --scan and --scan-step, or give molecules without a `dihedral`."
        )
    angles = wavefront.grid(round(360 / (step or DEFAULT_STEP)))
    scans = [*_new_scans(work, molecules, patterns, angles), *_own_scans(inputs)]
    work.state_cost(
        {scan.name: scan.inputs[0].start for scan in scans},
        {scan.name: len(scan) for scan in scans},
        cost.GRADIENTS_FOR_A_FRAME,
    )
    embedded = {each.id for each in molecules if isinstance(each, SmilesRecord)}
    results = _relax(work, _from_lowest_conformers(work, scans, embedded))
    rows = work.at_level([row for pair in results for row in _frames(work, *pair)])
    work.findings["scans"] = dict(Counter(row.keys["scan"] for row in rows))
    work.findings["gradients"] = sum(result.gradients for _, result in results)
    return rows


def _new_scans(
    work: TaskWork, molecules: Sequence[Input], patterns: Sequence[str], angles: Sequence[float]
) -> Iterator[_Scan]:
    """Yield the scans of each molecule, and record the molecules and bonds that get none."""
    groups = _conformers_together(with_stated_isomers(molecules, work.findings, work.failed))
    names = Counter(group[0].molecule for group in groups)
    not_scanned, used = work.findings.setdefault("not_scanned", {}), set()
    for group in groups:
        first = group[0]
        molecule = first.molecule if names[first.molecule] == 1 else first.id
        try:
            chosen = scan_bonds.choose(first.start, patterns)
        except RecordError as error:
            not_scanned[molecule] = str(error)
            continue
        used |= chosen.used
        if chosen.unfit:
            bonds = first_few(chosen.unfit)
            not_scanned[molecule] = f"a bond in a ring or at a linear angle cannot turn ({bonds})"
        elif not chosen.dihedrals:
            reason = (
                "--scan matches no bond in it that turns"
                if patterns
                else "it has no rotatable bond"
            )
            not_scanned[molecule] = reason
        about = Counter(dihedral[1:3] for dihedral in chosen.dihedrals)
        for dihedral in chosen.dihedrals:
            atoms = dihedral[1:3] if about[dihedral[1:3]] == 1 else dihedral
            name = f"{molecule} {scan_bonds.atom_names(first.start, atoms)}"
            yield _Scan(name, molecule, group, (dihedral,), angles)
    if used and (idle := [smarts for smarts in patterns if smarts not in used]):
        tell(notice("scan-pattern-unused", patterns=idle))


def _conformers_together(conformers: Sequence[Conformer]) -> list[list[Conformer]]:
    """Group the structures that have one name, one order of atoms and one stereochemistry."""
    groups: dict[object, list[list[Conformer]]] = defaultdict(list)
    for each in conformers:
        alike, at = groups[each.molecule, each.start.species], each.start.positions
        for group in alike:
            if not (bonds_changed(group[0].start, at) or stereo_changed(group[0].start, at)):
                group.append(each)
                break
        else:
            alike.append([each])
    return [group for alike in groups.values() for group in alike]


def _own_scans(inputs: Sequence[Input]) -> Iterator[_Scan]:
    scans = defaultdict(list)
    for frame in inputs:
        if isinstance(frame, Conformer) and "scan" in frame.keys:
            scans[str(frame.keys["scan"])].append(frame)
    for name, frames in scans.items():
        if len({frame.start.multiplicity for frame in frames}) > 1:
            raise InputError(f"The scan {name} mixes multiplicities. Give each its own `scan`.")
        yield _Scan(name, frames[0].molecule, frames, dihedrals_of(frames[0]))


def _from_lowest_conformers(
    work: TaskWork, scans: Sequence[_Scan], embedded: set[str]
) -> list[_Scan]:
    """Return the scans, where those of a SMILES start from its lowest conformer with GFN2-xTB."""
    starts = {e.id: e.start for scan in scans for e in scan.inputs if e.id in embedded}
    seed = work.recipe.seed
    lowest = work.each(
        "Searching for conformers",
        conformer_search.search,
        {id: (start, 1, seed) for id, start in starts.items()},
        list[Geometry],
        {id: [work.builder.journal.key(s), pack(s.positions), 1, seed] for id, s in starts.items()},
    )
    return [
        replace(
            scan,
            inputs=[
                replace(e, start=lowest[e.id][0]) if e.id in starts else e for e in scan.inputs
            ],
        )
        for scan in scans
        if not any(each.id in work.unfinished for each in scan.inputs)
    ]


class _Scanning(BuildStage):
    """Runs one job for each scan, whose frames follow from each other."""

    scans: dict[str, _Scan]
    results: Facts[ScanResult]

    def job(self, keys: Sequence[str]) -> Job:
        scan, recipe = self.scans[keys[0]], self.work.recipe
        starts, rest = [each.start for each in scan.inputs], (recipe, self.journal.calls(keys[0]))
        timeout = traits(recipe.oracle.engine).timeout
        if scan.angles:
            return Job(wavefront.propagate, (starts, *scan.dihedrals, len(scan), *rest), timeout)
        return Job(wavefront.relax_frames, (starts, scan.dihedrals, *rest), timeout)

    def take(self, keys: Sequence[str], item: Evaluation | ScanResult) -> None:
        if isinstance(item, ScanResult):
            self.results[keys[0]] = item
            return
        self.journal.put_call(keys[0], item)
        if item.failure is not None:
            self.journal.log.write(f"{self.name(*keys)}, {item.purpose}: {item.failure}", item.log)


def _relax(work: TaskWork, scans: Sequence[_Scan]) -> list[tuple[_Scan, ScanResult]]:
    """Return the scans that the machine finished, with their results."""
    journal, oracle = work.builder.journal, work.recipe.oracle
    keys = {
        scan: digest([[journal.key(e.start) for e in scan.inputs], scan.dihedrals, scan.angles])
        for scan in scans
    }
    # The largest go first, so that no worker is left with a long job at the end.
    ordered = sorted(scans, key=lambda scan: -basis_size(scan.inputs[0].start))
    names = {keys[scan]: scan.name for scan in ordered}
    stage = _Scanning(work.builder, f"Scanning with {oracle.engine}", names)
    stage.scans = {key: scan for scan, key in keys.items()}
    stage.results = work.facts("scan", ScanResult)
    if scans:
        work.fit_workers(oracle, [scan.inputs[0].start for scan in scans])
    stage.run([key for key in names if key not in stage.results])
    work.unfinished |= {
        s.name: str(stage.lost[key]) for s, key in keys.items() if key in stage.lost
    }
    return [(scan, stage.results[key]) for scan, key in keys.items() if key not in stage.lost]


def _frames(work: TaskWork, scan: _Scan, result: ScanResult) -> Iterator[Row]:
    """Yield a scan's rows, and record why it lacks any."""
    for place in range(len(scan)):
        label, entry, keys = scan.frame(place)
        frame, lost = result.frames.get(place), result.lost.get(place)
        if lost and lost.finding == "failed":
            reasons = work.findings.setdefault("perhaps_too_high", {}) if frame else work.failed
            reasons[label] = lost.reason
        elif lost and not frame:
            work.findings.setdefault(lost.finding, []).append(label)
        if frame and frame.still_saddle:
            work.findings.setdefault("saddle_points", []).append(label)
        elif frame:
            if problem := frame.saddle_test_failure:
                work.findings.setdefault("without_saddle_test", {})[label] = problem
            geometry = entry.start.moved_to(frame.positions)
            yield Row(scan.molecule, geometry, frame.energy, None, entry.smiles, keys, label)
