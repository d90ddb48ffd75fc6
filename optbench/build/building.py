"""`optbench dataset build`: from molecules to a reference set, resumably and in parallel."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import ase.db

from optbench.build import jobs, sets
from optbench.build.journal import Journal, open_journal
from optbench.build.layout import Energies
from optbench.build.sets import Reference, Start
from optbench.chem.connectivity import bonds_changed
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer, Geometry, Skipped
from optbench.datasets.added_levels import ADDED_TO
from optbench.datasets.formats.ase_db import our_metadata
from optbench.datasets.load import SmilesRecord
from optbench.engines.registry import traits
from optbench.errors import InputError, MachineError
from optbench.files import digest
from optbench.geomopt.evaluations import Evaluation, Recipe, Termination
from optbench.levels import find_level
from optbench.levels.corrections import correction
from optbench.notices import notice
from optbench.progress import Progress, tell
from optbench.runs.oracle import oracle_info, pinned_spec
from optbench.store.schema import pack
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.sizes import checked_sizes
from optbench.workers.stage import Stage

Input = Conformer | SmilesRecord
_EMBEDDING_TIMEOUT = 3600.0


@dataclass(frozen=True)
class Addition:
    """The set to which a build adds a level, and the references from which it relaxes."""

    set_hash: str  # of the set's own file
    relaxed_from: str | None = None  # an added level, or None for the set's own
    is_partial: bool = False  # --limit leaves out some of the set, which may be added later

    def metadata(self) -> dict[str, str]:
        """Return what the new level's file records of this."""
        origin = {"relaxed_from": self.relaxed_from} if self.relaxed_from else {}
        return {ADDED_TO: self.set_hash, **origin}


def build(
    inputs: Sequence[Input],
    output: Path,
    recipe: Recipe,
    resources: Resources,
    skipped: Sequence[Skipped] = (),
    addition: Addition | None = None,
) -> dict[str, Any]:
    """Build a set, or finish building it, and return the `optbench` entry of its metadata.

    With an `addition`, each relaxation begins at the input's reference, so that every level has
    the same conformer.
    """
    added, record = addition.metadata() if addition else {}, our_metadata(output)
    build_id = id_of_build(inputs, recipe, added)
    replaceable = [build_id]
    if addition and "build" in record:  # the same level, added with a lower --limit
        earlier = record["n"] + len(record["failed"]) + len(record["unfinished"])
        replaceable.append(id_of_build(inputs[:earlier], recipe, added))
    check_output(output, replaceable, addition)
    if record and "level_revision" not in record:
        _check_level(output, record["level"])
    is_finished = record.get("build") == build_id and not record["unfinished"]
    if is_finished and sets.trajectories_of(output).exists():
        if "without_saddle_test" not in record:
            tell(notice("built-without-saddle-test", output=output))
        return {"without_saddle_test": {}} | record
    with open_journal(output, recipe) as journal:
        with Pool(resources, needs=(recipe.oracle.engine,)) as pool, Progress() as progress:
            oracle = oracle_info(recipe.oracle.engine, recipe.oracle.settings["level"], pool)
            journal.pin_release(oracle)
            pinned = replace(recipe.oracle, parts=pinned_spec(oracle).parts)
            work = Builder(replace(recipe, oracle=pinned), journal, pool, progress)
            starts = work.starts(inputs, from_references=addition is not None)
            versions = work.relax(starts)
        if journal.log.path.exists():
            tell(notice("build-log", path=journal.log.path))
        check_output(output, replaceable, addition)  # days may have passed
        provenance = {"skipped": [asdict(each) for each in skipped], **added}
        _write(output, starts, work, build=build_id, versions=versions, **provenance)
        journal.folder.finished = not (work.unfinished or (addition and addition.is_partial))
    return our_metadata(output)


def id_of_build(inputs: Sequence[Input], recipe: Recipe, added: Mapping[str, str]) -> str:
    """Return a hash of all that decides the output, whatever the input file is called."""
    parts: list[object] = [
        vars(recipe) | {"oracle": [recipe.oracle.engine, recipe.oracle.settings]}
    ]
    for entry in inputs:
        parts.append([entry.id, entry.molecule, entry.smiles, dict(entry.keys)])
        if isinstance(entry, Conformer):
            start = entry.start
            state = [int(start.charge), int(start.multiplicity)]
            parts.append(digest([start.numbers.tolist(), pack(start.positions), state]))
        elif entry.multiplicity:
            parts.append(entry.multiplicity)
    return digest([digest(parts), *added.values()]) if added else digest(parts)


def check_output(output: Path, build_ids: Sequence[str], addition: Addition | None) -> None:
    """Refuse to write over files other than those of these builds."""
    if output.suffix != ".db":
        raise InputError(f"{output} must end in .db, by which ASE knows its databases.")
    frames = sets.trajectories_of(output)
    for path in (output, frames):
        if path.exists() and (theirs := our_metadata(path).get("build")) not in build_ids:
            if addition:
                raise InputError(
                    f"{path} holds this level already, from other input or options, or with more "
                    f"conformers. It was not changed. To add the level anew, remove {output} and "
                    f"{frames}."
                )
            what = "was built from other input or options" if theirs else "is not from this build"
            raise InputError(
                f"{path} exists and {what}. It was not changed. Choose another --output, or "
                "remove the file. To add a level to a built set, give it as both the input and "
                "--output."
            )


def _check_level(output: Path, level: str) -> None:
    """Refuse a set of optbench 0.4 or earlier whose level has since been corrected."""
    rows = ase.db.connect(output.absolute(), type="db", use_lock_file=False).select()
    if wrong := correction(level, {z for row in rows for z in row.numbers.tolist()}):
        raise InputError(
            f"The references in {output} are wrong: optbench 0.4 and earlier {wrong}. It was not "
            f"changed. Choose another --output, or remove it and {sets.trajectories_of(output)}."
        )


class BuildStage(Stage[str]):
    """A stage of a build, with one job for each key of `names`."""

    def __init__(self, work: Builder, title: str, names: dict[str, str]) -> None:
        super().__init__(work.pool, title, work.progress, work.journal.log)
        self.work, self.journal, self.names = work, work.journal, names

    def run(self, wanted: list[str]) -> None:
        """Do the work of these keys. That of the others is stored."""
        self.has_succeeded, self.source = len(wanted) < len(self.names), self.batches(wanted)
        if self.names:
            self.work.progress.start(self.title, len(self.names), len(self.names) - len(wanted))
        self.finish()

    def batches(self, wanted: list[str]) -> Iterator[list[str]]:
        """Yield the keys of each job."""
        return ([key] for key in wanted)

    def name(self, key: str) -> str:
        return self.names[key]

    def commit(self) -> None:
        self.journal.commit()


class _Embedding(BuildStage):
    def job(self, keys: Sequence[str]) -> Job:
        return Job(jobs.embed, (keys[0], self.work.recipe), _EMBEDDING_TIMEOUT)

    def take(self, keys: Sequence[str], item: list[Geometry]) -> None:
        self.journal.starts[keys[0]] = item


class _Relaxing(BuildStage):
    starts: dict[str, Start]

    def job(self, keys: Sequence[str]) -> Job:
        recipe = self.work.recipe
        arguments = self.starts[keys[0]].origin, recipe, self.journal.calls(keys[0])
        return Job(jobs.relax, arguments, traits(recipe.oracle.engine).timeout)

    def take(self, keys: Sequence[str], item: Evaluation | Termination) -> None:
        if isinstance(item, Termination):
            self.journal.put_termination(keys[0], item)
            return
        self.journal.put_call(keys[0], item)
        if item.failure is not None:
            self.journal.log.write(f"{self.name(*keys)}, {item.purpose}: {item.failure}", item.log)


class _LabellingStarts(_Relaxing):
    def job(self, keys: Sequence[str]) -> Job:
        recipe = self.work.recipe
        arguments = self.starts[keys[0]].geometry, recipe
        return Job(jobs.label, arguments, traits(recipe.oracle.engine).timeout)


@dataclass
class Builder:
    """Embeds and relaxes the inputs, and records by id why any conformer has no reference."""

    recipe: Recipe
    journal: Journal
    pool: Pool
    progress: Progress
    failed: dict[str, str] = field(default_factory=dict)  # the engine or ETKDG cannot treat them
    unfinished: dict[str, str] = field(default_factory=dict)  # the machine failed on them

    def starts(self, inputs: Sequence[Input], from_references: bool) -> list[Start]:
        """Embed the SMILES, and keep 3D inputs as they are."""
        names = {entry.smiles: entry.id for entry in inputs if isinstance(entry, SmilesRecord)}
        stage = _Embedding(self, "Embedding", names)
        stage.run([smiles for smiles in names if smiles not in self.journal.starts])
        conformers = []
        for entry in inputs:
            if isinstance(entry, Conformer):
                conformers.append(entry)
            elif entry.smiles in stage.lost:
                self.unfinished[entry.id] = str(stage.lost[entry.smiles])
            elif geometries := self.journal.starts.get(entry.smiles):
                if entry.multiplicity:
                    geometries = [replace(g, multiplicity=entry.multiplicity) for g in geometries]
                conformers += [
                    Conformer(entry.id, entry.molecule, start, entry.smiles, keys=entry.keys)
                    for start in geometries
                ]
            else:
                self.failed[entry.id] = "ETKDG found no geometry"
        return sets.identify(conformers, from_references)

    def relax(self, starts: Sequence[Start]) -> dict[str, str]:
        """Relax the starts, and return the versions of the programs that do so."""
        if not starts:
            return {}
        journal, oracle = self.journal, self.recipe.oracle
        # The largest go first, so that no worker is left with a long job at the end.
        ordered = sorted(starts, key=lambda start: -sets.basis_size(start.geometry))
        probe = fit_pool(self.pool, oracle, ordered[0].geometry)
        by_key = {journal.key(start.origin): start for start in ordered}
        names = {key: start.id for key, start in by_key.items()}
        stage = _Relaxing(self, f"Relaxing with {oracle.engine}", names)
        stage.starts = by_key
        wanted = [key for key in by_key if journal.termination(key) is None]
        checked_sizes(self.pool, oracle, {names[key]: by_key[key].geometry for key in wanted})
        stage.run(wanted)
        for start in starts:
            key = journal.key(start.origin)
            if (termination := journal.termination(key)) is None:
                self.unfinished[start.id] = str(stage.lost[key])
            elif termination.failure is not None:
                self.failed[start.id] = termination.failure
        moved = [s for s in ordered if s.origin is not s.geometry and self.has_reference(s)]
        self._label(moved)
        return dict(probe.versions, geometric=version("geometric"))

    def _label(self, starts: Sequence[Start]) -> None:
        """Compute E0 of the starts whose relaxations began elsewhere."""
        journal = self.journal
        by_key = {journal.key(start.geometry): start for start in starts}
        names = {key: start.id for key, start in by_key.items()}
        stage = _LabellingStarts(self, "Computing the starts", names)
        stage.starts = by_key
        stage.run([key for key in by_key if not journal.calls(key)])
        for start in starts:
            if not (calls := journal.calls(key := journal.key(start.geometry))):
                self.unfinished[start.id] = str(stage.lost[key])
            elif calls[0].failure is not None:
                self.failed[start.id] = f"at the start, {calls[0].failure}"

    def has_reference(self, start: Start) -> bool:
        """Return whether nothing has gone wrong with a start so far."""
        return start.id not in self.failed and start.id not in self.unfinished


def _write(output: Path, starts: Sequence[Start], work: Builder, **provenance: Any) -> None:
    journal, recipe = work.journal, work.recipe
    terminations = {
        start: termination
        for start in starts
        if work.has_reference(start)
        and (termination := journal.termination(journal.key(start.origin)))
    }
    if not terminations:
        lost = work.unfinished or work.failed
        reasons = "".join(f"\n  {id}: {reason}" for id, reason in list(lost.items())[:20])
        kind = MachineError if work.unfinished else InputError
        raise kind(f"No conformer reached a reference, so {output} was not written.{reasons}")

    def calls(start: Start) -> list[Evaluation]:
        first = (
            [] if start.origin is start.geometry else journal.calls(journal.key(start.geometry), 1)
        )
        return first + journal.calls(journal.key(start.origin), terminations[start].calls)

    def references() -> Iterator[Reference]:
        for start, termination in terminations.items():
            frames = [call for call in calls(start) if call.is_frame]
            changed = bonds_changed(start.geometry, frames[-1].positions)
            yield Reference(start, frames, termination, changed)

    rough = sum(call.is_rough for start in terminations for call in calls(start))
    level = find_level(recipe.oracle.settings["level"])
    energies = Energies.of(level, (start.geometry for start in terminations))
    metadata = energies.metadata(
        recipe.oracle.engine,
        **provenance,
        options={name: value for name, value in vars(recipe).items() if name != "oracle"},
        n=len(terminations),
        gradients=sum(len(calls(start)) for start in terminations) - rough,
        rough_gradients=rough,
        failed=work.failed,
        unfinished=work.unfinished,
        bonds_changed=[each.start.id for each in references() if each.bonds_changed],
        stereo_changed=[
            each.start.id
            for each in references()
            if stereo_changed(each.start.geometry, each.frames[-1].positions)
        ],
        saddle_points=[start.id for start, v in terminations.items() if sets.is_saddle_point(v)],
        without_saddle_test={
            start.id: v.saddle_test_failure
            for start, v in terminations.items()
            if v.saddle_test_failure
        },
        without_frequencies={
            start.id: v.frequency_failure
            for start, v in terminations.items()
            if v.frequency_failure
        },
    )
    sets.write_set(output, references(), energies, metadata)
