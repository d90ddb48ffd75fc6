"""One run with the stored results of its tasks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from optbench.conformer import Conformer
from optbench.records import Outcome, Run
from optbench.store.fair_sample import fair_outcomes
from optbench.store.paths import Paths
from optbench.store.results import StageResults, TaskResults
from optbench.store.run_entry import RunEntry
from optbench.store.sqlite import Store

Kind = TypeVar("Kind", bound=StageResults)


class StoredTask:
    """What the store needs of a task."""

    name: str  # in flags, cards, the store and JSON
    is_added = False  # it is added to a run's main task, by an option of its own name
    result_type: type | None = None  # the record that it stores for each conformer

    def results(self, run: RunStore) -> Sequence[StageResults]:
        """Return the stored results of the task's stages, in the order of the stages."""
        return (
            [TaskResults(run, self.name, self.result_type, is_added=self.is_added)]
            if self.result_type
            else ()
        )


#: Returns the tasks that a run with a given main task may have, in the order of their stages.
TaskLookup = Callable[[str], Sequence[StoredTask]]


class RunStore(RunEntry):
    """A run's entry, and the results of each stage of its tasks."""

    def __init__(
        self,
        store: Store,
        run_id: str,
        tasks_of: TaskLookup,
        conformers: Iterable[Conformer] | None = None,
    ) -> None:
        super().__init__(store, run_id, conformers)
        self._results = [results for task in tasks_of(self.task) for results in task.results(self)]

    def results(self, kind: type[Kind]) -> Kind:
        """Return the stored results of one stage, by their class."""
        return next(results for results in self._results if isinstance(results, kind))

    def results_of(self, task: StoredTask) -> TaskResults[Any]:
        """Return the stored results of a task that keeps one record for each conformer."""
        own = (results for results in self._results if isinstance(results, TaskResults))
        return next(results for results in own if results.name == task.name)

    def stages(self, *, with_oracle: bool = True) -> list[StageResults]:
        """Return the stages' results, optionally without the oracle's."""
        wanted = (results for results in self._results if results.is_wanted)
        return [results for results in wanted if with_oracle or not results.needs_oracle]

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
            has_own_result=any(isinstance(s, TaskResults) and s.name == self.task for s in stages),
        )
        added = (each for each in stages if isinstance(each, TaskResults) and each.option)
        return run.with_added({results.name: results.option for results in added})
