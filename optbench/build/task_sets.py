"""What the builds of minima and of scans share: the journal, the two levels, and the file.

A task's own module turns the inputs into `Row`s, with the help of a `TaskWork`. The rows are
relaxed at the geometry level, and get their energies at the set's level here.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from ase import Atoms

from optbench.build import cost, jobs, sets
from optbench.build.building import Builder, BuildStage, Input, check_output, id_of_build
from optbench.build.journal import open_journal
from optbench.build.layout import Energies, new_database
from optbench.chem.connectivity import distances_of
from optbench.conformer import Conformer, Floats, Geometry, KeyValue, Skipped
from optbench.datasets.formats.ase_db import our_metadata
from optbench.engines.base import EngineSpec
from optbench.engines.registry import traits
from optbench.errors import InputError, MachineError
from optbench.files import digest
from optbench.geomopt.evaluations import Recipe, Termination
from optbench.levels import find_level
from optbench.notices import notice
from optbench.progress import Progress, tell
from optbench.runs.oracle import oracle_info, pinned_spec
from optbench.store.facts import Facts
from optbench.store.schema import pack
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job

T = TypeVar("T")
LEFT_OUT = {  # a plain set only marks these, and a set of minima or scans has no row for them
    "bonds_changed": "its bonds changed as it relaxed",
    "stereo_changed": "its stereochemistry changed as it relaxed",
    "saddle_points": "it stayed on a saddle point",
}
_ENERGIES_IN_A_JOB = 4  # neighbouring rows, each of whose SCFs starts from the one before


@dataclass(frozen=True, eq=False)
class Row:
    """A relaxed geometry of a set, with its total energy in eV and its forces in eV/Å."""

    molecule: str
    geometry: Geometry
    energy: float
    forces: Floats | None
    smiles: str | None = None
    keys: Mapping[str, KeyValue] = field(default_factory=dict)
    label: str | None = None  # what a message calls it, if not by its place among the molecule's
    frequencies: Sequence[float] | None = None  # cm⁻¹, at the geometry level


@dataclass(frozen=True, eq=False)
class Relaxed:
    """Where the relaxation of one start ended."""

    geometry: Geometry
    energy: float
    forces: Floats
    termination: Termination

    @property
    def is_saddle_point(self) -> bool:
        """Whether it found no way down from a saddle point."""
        return bool(sets.is_saddle_point(self.termination))


@dataclass(frozen=True)
class TaskRequest:
    """The task that a set is for, the level of its energies, and the source of its rows."""

    name: str
    level: EngineSpec
    rows: Callable[[TaskWork, Sequence[Input]], list[Row]]
    options: Mapping[str, Any] = field(default_factory=dict)  # the task's own, as JSON


class _EachStage(BuildStage):
    """Runs a job for each key, and stores the one result that it yields."""

    jobs: Mapping[str, Job]
    results: Facts[Any]

    def job(self, keys: Sequence[str]) -> Job:
        return self.jobs[keys[0]]

    def take(self, keys: Sequence[str], item: Any) -> None:
        if item is not None:
            self.results[keys[0]] = item


class _EnergiesStage(BuildStage):
    """Computes energies at the set's level, a few to a job."""

    level: EngineSpec
    geometries: Mapping[str, Geometry]
    results: Facts[jobs.Energy]

    def batches(self, wanted: list[str]) -> Iterator[list[str]]:
        size = min(_ENERGIES_IN_A_JOB, max(1, len(wanted) // max(1, self.pool.backend.capacity())))
        return (wanted[first : first + size] for first in range(0, len(wanted), size))

    def job(self, keys: Sequence[str]) -> Job:
        geometries = {key: self.geometries[key] for key in keys}
        return Job(jobs.energies, (geometries, self.level), traits(self.level.engine).timeout)

    def take(self, keys: Sequence[str], item: tuple[str, jobs.Energy]) -> None:
        key, energy = item
        self.results[key] = replace(energy, log="")
        if energy.failure is not None:
            self.journal.log.write(f"{self.name(key)}: {energy.failure}", energy.log)
        self.mark_finished(key)


class TaskWork:
    """The journalled steps of a task's build. Whatever they lose is recorded by name."""

    def __init__(self, builder: Builder, level: EngineSpec) -> None:
        self.builder, self.level, self.recipe = builder, level, builder.recipe
        self.failed, self.unfinished = builder.failed, builder.unfinished
        self.findings: dict[str, Any] = {}  # for the set's metadata
        self.versions: dict[str, str] = {}

    @property
    def has_two_levels(self) -> bool:
        """Whether the energies are at another level than the geometries."""
        return self.level.settings["level"] != self.recipe.oracle.settings["level"]

    def facts(self, kind: str, schema: type[T]) -> Facts[T]:
        """Return the journal's records of one kind."""
        return Facts(self.builder.journal.folder.store, kind, "", schema)

    def each(
        self,
        title: str,
        job: Callable[..., Iterator[Any]],
        arguments: Mapping[str, tuple[Any, ...]],
        result_type: type[T],
        identity: Mapping[str, Any],
        timeout: float = 3600.0,
    ) -> dict[str, T]:
        """Return by name what `job` yields for some arguments, apart from any None.

        A result is stored under its `identity`, which is all that decides it, as JSON.
        """
        keys = {name: digest(identity[name]) for name in arguments}
        stage = _EachStage(self.builder, title, {key: name for name, key in keys.items()})
        stage.jobs = {keys[name]: Job(job, own, timeout) for name, own in arguments.items()}
        stage.results = results = self.facts(title, result_type)
        stage.run([key for key in stage.names if key not in results])
        self.unfinished |= {n: str(stage.lost[k]) for n, k in keys.items() if k in stage.lost}
        return {name: results[key] for name, key in keys.items() if key not in stage.lost}

    def state_cost(
        self,
        geometries: Mapping[str, Geometry],
        relaxations: Mapping[str, int],
        gradients_each: float = cost.GRADIENTS_FOR_A_MINIMUM,
    ) -> None:
        """Say how long so many relaxations of each molecule take, and refuse any too large."""
        levels = self.recipe.oracle, self.level if self.has_two_levels else None
        seconds = self.facts("seconds", float)
        cost.state_cost(
            self.builder.pool, seconds, *levels, geometries, relaxations, gradients_each
        )

    def fit_workers(self, spec: EngineSpec, geometries: Sequence[Geometry]) -> None:
        """Size the pool for an engine on the largest of some geometries."""
        largest = max(geometries, key=sets.basis_size)
        self.versions |= fit_pool(self.builder.pool, spec, largest).versions

    def relax(self, starts: Mapping[str, Geometry]) -> dict[str, Relaxed]:
        """Relax starts to minima at the geometry level, and return those that got there, by id."""
        journal, found = self.builder.journal, {}
        own = [sets.Start(id, start, {}, {}, start) for id, start in starts.items()]
        self.versions |= self.builder.relax(own)
        for start in filter(self.builder.has_reference, own):
            termination = journal.termination(key := journal.key(start.origin))
            assert termination is not None
            last = [call for call in journal.calls(key, termination.calls) if call.is_frame][-1]
            end = start.geometry.moved_to(last.positions)
            found[start.id] = Relaxed(end, last.energy, last.forces, termination)
        return found

    def at_level(self, rows: Sequence[Row]) -> list[Row]:
        """Return the rows with their energies at the set's level, but for those that get none."""
        if not (self.has_two_levels and rows):
            return list(rows)
        keys = [self._energy_key(row.geometry) for row in rows]
        names = [row.label or start.id for row, start in zip(rows, _identified(rows), strict=True)]
        title = f"Energies at {self.level.settings['level']}"
        stage = _EnergiesStage(self.builder, title, dict(zip(keys, names, strict=True)))
        stage.level, stage.results = self.level, self.facts("energy", jobs.Energy)
        stage.geometries = {}
        for key, row in zip(keys, rows, strict=True):
            stage.geometries.setdefault(key, row.geometry)
        self.fit_workers(self.level, list(stage.geometries.values()))
        if wanted := [key for key in stage.names if key not in stage.results]:
            stage.run(wanted)
        found = []
        for key, name, row in zip(keys, names, rows, strict=True):
            if (result := stage.results.get(key)) is None:
                self.unfinished[name] = str(stage.lost[key])
            elif result.failure is not None:
                self.failed[name] = f"at {self.level.settings['level']}, {result.failure}"
            else:
                found.append(replace(row, energy=result.energy, forces=None))
        return found

    def _energy_key(self, geometry: Geometry) -> str:
        """Return a key that a geometry shares with its symmetry images, whose energy is equal."""
        numbers = geometry.numbers
        state = [sorted(numbers.tolist()), int(geometry.charge), int(geometry.multiplicity)]
        pairs = distances_of(geometry.positions).round(6) + 1000 * np.outer(numbers, numbers)
        shape = pack(np.sort(pairs[np.triu_indices(len(numbers), 1)]))
        return digest([self.level.engine, dict(self.level.settings), state, shape])


def build_for_task(
    inputs: Sequence[Input],
    output: Path,
    recipe: Recipe,
    request: TaskRequest,
    resources: Resources,
    skipped: Sequence[Skipped],
) -> dict[str, Any]:
    """Build a set of minima or scans, or finish building it, and return its metadata."""
    level = request.level
    asked = digest([request.name, level.engine, dict(level.settings), dict(request.options)])
    build_id = id_of_build(inputs, recipe, {"task": asked})
    check_output(output, [build_id], None)
    if (record := our_metadata(output)) and not record["unfinished"]:
        return record
    engines = tuple(dict.fromkeys([recipe.oracle.engine, level.engine, "xtb"]))
    with open_journal(output, recipe) as journal:
        with Pool(resources, needs=engines) as pool, Progress() as progress:

            def pinned(spec: EngineSpec) -> EngineSpec:
                oracle = oracle_info(spec.engine, spec.settings["level"], pool)
                journal.pin_release(oracle)
                return replace(spec, parts=pinned_spec(oracle).parts)

            builder = Builder(
                replace(recipe, oracle=pinned(recipe.oracle)), journal, pool, progress
            )
            work = TaskWork(builder, pinned(level))
            rows = work.at_level(request.rows(work, inputs))
        if journal.log.path.exists():
            tell(notice("build-log", path=journal.log.path))
        check_output(output, [build_id], None)  # days may have passed
        _write(output, rows, work, request, build=build_id, skipped=list(map(asdict, skipped)))
        journal.folder.finished = not work.unfinished
    return our_metadata(output)


def _identified(rows: Sequence[Row]) -> list[sets.Start]:
    """Give the rows their ids, by molecule and in order."""
    return sets.identify(
        [Conformer(row.molecule, row.molecule, row.geometry, row.smiles) for row in rows]
    )


def _write(
    output: Path, rows: Sequence[Row], work: TaskWork, request: TaskRequest, **provenance: Any
) -> None:
    if not rows:
        lost = work.unfinished | work.failed | work.findings.get("not_scanned", {})
        for finding, reason in LEFT_OUT.items():
            lost |= dict.fromkeys(work.findings.get(finding, ()), reason)
        reasons = "".join(f"\n  {id}: {reason}" for id, reason in list(lost.items())[:20])
        kind = MachineError if work.unfinished else InputError
        raise kind(f"Nothing was left to put in {output}, so it was not written.{reasons}")
    level = find_level(work.level.settings["level"])
    energies = Energies.of(level, (row.geometry for row in rows))
    options = {name: value for name, value in vars(work.recipe).items() if name != "oracle"}
    metadata = energies.metadata(
        work.level.engine,
        task=request.name,
        geometry_level=work.recipe.oracle.settings["level"],
        options=options | dict(request.options),
        versions=work.versions,
        n=len(rows),
        failed=work.failed,
        unfinished=work.unfinished,
        **work.findings,
        **provenance,
    )
    with new_database(output, metadata) as database:
        for row, start in zip(rows, _identified(rows), strict=True):
            atoms = Atoms(row.geometry.numbers, row.geometry.positions)
            keys = {key: value for key, value in row.keys.items() if key not in sets.OUR_KEYS}
            data = energies.labels(row.geometry, row.energy, row.forces)
            if row.frequencies is not None:
                data["frequencies"] = np.array(row.frequencies)
            database.add(atoms, keys | dict(start.identity), data)
