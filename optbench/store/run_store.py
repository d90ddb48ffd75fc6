"""What one run has in the store.

A *job* is a calculator, a protocol and a set; it owns the calculator's results, and each oracle's
results on those. A *run* is a job, a selection of conformers and an oracle. Runs that differ only
in `--limit` or the oracle therefore share their work, and nothing else is ever shared.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from optbench.conformer import Conformer, SetInfo, Skipped
from optbench.records import CalculatorInfo, OracleInfo, Outcome, Protocol, Run
from optbench.store import migrations
from optbench.store.corrected_levels import dft_level, elements_of, level_doubts, revision_marks
from optbench.store.facts import Facts
from optbench.store.fair_sample import fair_outcomes
from optbench.store.paths import Paths
from optbench.store.results import StageResults, StoredTask, TaskLookup, TaskResults
from optbench.store.schema import Body, decode
from optbench.store.shards import Shard, work_order
from optbench.store.sqlite import Store

Kind = TypeVar("Kind", bound=StageResults)


def scope_of(job: Body) -> str:
    """Return the scope under which a job's conformers are kept."""
    return str(job.get("conformers") or job["data"]["sha256"])


def conformers_of(store: Store, scope: str) -> Facts[Conformer]:
    """Return the conformers that are kept under one scope, by id."""
    return Facts(store, "conformer", scope, Conformer).load()


def merged_versions(*several: Mapping[str, str]) -> dict[str, str]:
    """Return library versions, with every one that took part where they differ."""
    merged: dict[str, list[str]] = {}
    for versions in several:
        for name, text in versions.items():
            merged.setdefault(name, []).extend(text.split(", "))
    return {name: ", ".join(dict.fromkeys(found)) for name, found in merged.items()}


class RunStore:
    """One run's entry, job, conformers and results. It reads them once and writes them through."""

    def __init__(
        self,
        store: Store,
        run_id: str,
        tasks_of: TaskLookup,
        conformers: Iterable[Conformer] | None = None,
    ) -> None:
        self.store = store
        self.run_id = run_id
        self.entry: Body = store.read("run", "", run_id)[run_id]
        self.job_id: str = self.entry["job"]
        self.job: Body = store.read("job", "", self.job_id).get(self.job_id, {})
        if not self.job:
            raise store.damaged("a run has lost its calculator and protocol")
        self.calculator = decode(CalculatorInfo, self.job["calculator"] | self.entry["label"])
        if level := dft_level(self.job):
            self.calculator = replace(self.calculator, level=level)
        self.data = decode(SetInfo, self.job["data"])
        self.protocol = decode(Protocol, self.job["protocol"])
        self.oracle: OracleInfo | None = self.entry["oracle"] and decode(
            OracleInfo, self.entry["oracle"]
        )
        self.shard: Shard | None = self.entry["shard"] and Shard(*self.entry["shard"])
        self.skipped = decode(tuple[Skipped, ...], self.entry.get("skipped", ()))
        self.set_warnings = tuple(self.entry.get("set_warnings", ()))
        if conformers is None:
            conformers = self._stored_conformers()
        self.conformers = {conformer.id: conformer for conformer in conformers}
        #: The conformers that this store is to work on, in their random order.
        self.order = work_order(self.conformers, self.shard)
        elements = elements_of(self.conformers.values())
        self.doubts = level_doubts(self.job, self.entry, elements)
        corrected = "level_revision" in self.entry
        self._revision = revision_marks(self.data.level, elements) if corrected else []
        self.task: str = self.entry.get("task") or migrations.task_of(self.conformers.values())
        self._results = [results for task in tasks_of(self.task) for results in task.results(self)]
        #: Why the machine left a conformer unfinished, by the conformer's id.
        self.faults = Facts(store, "fault", run_id, str).load()
        #: What the calculator's engine, and the oracle's, noted of each conformer.
        self.calculator_notes = Facts(store, "note", self.job_id, list[str]).load()
        self.oracle_notes = Facts(store, "note", self.score_scope(), list[str]).load()

    def _stored_conformers(self) -> list[Conformer]:
        unexamined = []

        def note_if_unexamined(key: str, body: Body) -> Body:
            if "reference_changed" not in body and body.get("optimal_positions"):
                unexamined.append(key)
            return body

        wanted = set(self.entry["conformers"])
        facts = Facts(self.store, "conformer", scope_of(self.job), Conformer)
        stored = dict(facts.load(wanted, note_if_unexamined))
        if stored.keys() != wanted:
            raise self.store.damaged("a run has lost some of its conformers")
        if starts := [stored[key] for key in unexamined if not stored[key].is_minimum]:
            stored |= migrations.with_reference_changes(starts)
        return [stored[key] for key in self.entry["conformers"]]

    @property
    def tuned_on(self) -> tuple[str, ...]:
        """The conformers of molecules that the calculator was fine-tuned on."""
        return tuple(self.entry.get("tuned_on", ()))

    @property
    def sample(self) -> list[str]:
        """The start of the random order at which `--precision` stopped, or else all of it."""
        return self.order[: self.entry.get("sample")]

    @property
    def oracle_name(self) -> str:
        """The oracle's part of a scope: its engine and level, and whatever else moves energies."""
        if self.oracle is None:
            return "none"
        parts = self.oracle.engine, self.oracle.level, self.oracle.release, *self._revision
        return " ".join(filter(None, parts))

    def score_scope(self, step: int | None = None) -> str:
        """Return the scope of the oracle's results on the geometries of a step, or of the last."""
        return f"{self.job_id} {self.oracle_name} {'terminal' if step is None else step}"

    def results(self, kind: type[Kind]) -> Kind:
        """Return the stored results of one stage, by their class."""
        return next(results for results in self._results if isinstance(results, kind))

    def results_of(self, task: StoredTask) -> TaskResults[Any]:
        """Return the stored results of a task that keeps one record for each conformer."""
        own = (results for results in self._results if isinstance(results, TaskResults))
        return next(results for results in own if results.name == task.name)

    def stages(self, *, with_oracle: bool = True) -> list[StageResults]:
        """Return the results of the stages that the run has, or that it has without its oracle."""
        wanted = (results for results in self._results if results.is_wanted)
        return [results for results in wanted if with_oracle or not results.needs_oracle]

    def update_entry(self, **values: object) -> None:
        """Change what is noted of the run as a whole."""
        self.entry |= values
        self.store.put("run", "", self.run_id, self.entry)
        self.store.commit()

    def add_versions(self, versions: dict[str, str]) -> None:
        """Note library versions. A run resumed after an upgrade lists both."""
        self.update_entry(versions=merged_versions(self.entry["versions"], versions))

    def forget(self, key: str) -> None:
        """Remove all that the job has stored for a conformer, under every oracle."""
        with Paths(self.store.path.parent) as paths:
            paths.discard(self.job_id, key)
        for results in self._results:
            results.forget(key)
        for notes in (self.calculator_notes, self.oracle_notes):
            notes.pop(key, None)
        self.store.remove_within(self.job_id, key)

    def outcome(self, key: str) -> Outcome:
        """Return the results of one conformer, up to the first stage that it lacks."""
        outcome = Outcome(self.conformers[key])
        for results in self.stages():
            if (further := results.added_to(outcome)) is None:
                break
            outcome = further
        return outcome

    def run(self, *, with_oracle: bool = True) -> Run:
        """Return the run as it stands, or as if it had no oracle."""
        with_oracle = with_oracle and self.oracle is not None
        taken, stages = (
            self.sample if with_oracle else self.order,
            self.stages(with_oracle=with_oracle),
        )
        outcomes = {key: Outcome(conformer) for key, conformer in self.conformers.items()}
        outcomes |= fair_outcomes([outcomes[key] for key in taken], stages, self.faults)
        for notes in [self.calculator_notes, self.oracle_notes][: 1 + with_oracle]:
            for key in notes.keys() & outcomes.keys():
                outcomes[key] = replace(outcomes[key], notes=(*outcomes[key].notes, *notes[key]))
        sampled = "sample" not in self.entry or all(outcomes[key].score for key in taken)
        run = Run(
            id=self.run_id,
            calculator=self.calculator,
            data=self.data,
            protocol=self.protocol,
            oracle=self.oracle if with_oracle else None,
            outcomes=tuple(outcomes.values()),
            versions=self.entry["versions"],
            created=self.entry["created"],
            precision=self.entry["precision"] if with_oracle and sampled else None,
            skipped=self.skipped,
            doubts=self.doubts,
            tuned_on=self.tuned_on,
            set_warnings=self.set_warnings,
            force_problem=self.job.get("force_problem"),
            task=self.task,
        )
        added = (each for each in stages if isinstance(each, TaskResults) and each.option)
        return run.with_added({results.name: results.option for results in added})
