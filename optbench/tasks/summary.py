"""Runs as their tasks assess them: one run with its notices, and groups of runs."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from optbench.conformer import Conformer
from optbench.notices import Notice, notice, restored
from optbench.records import Outcome, Run
from optbench.runs.plan import main_of
from optbench.stats.intervals import statistic_of
from optbench.store.compact import without_collection
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.declarations import Metric
from optbench.tasks.sample import AssessedRun, Sample
from optbench.wording import counted

NO_VALUE = "(none)"  # of a key that a conformer lacks


def assess(run: Run, tasks: Sequence[Task], outcomes: Iterable[Outcome]) -> list[Assessment]:
    """Return what some tasks make of a run's outcomes, in the same order."""
    with without_collection():
        assessments = [Assessment(outcome) for outcome in outcomes]
        for task in tasks:
            task.assess(run, assessments)
    return assessments


class RunSummary(AssessedRun):
    """One run, assessed by its tasks."""

    def __init__(self, run: Run, tasks: Sequence[Task], label: str | None = None) -> None:
        super().__init__(run, label or run.calculator.name, assess(run, tasks, run.outcomes))
        self.tasks = tasks

    @property
    def task(self) -> Task:
        """The run's main task."""
        return main_of(self.tasks)

    @functools.cached_property
    def at_steps(self) -> dict[int, Sample]:
        """The run as it stood at each step that was scored on the way."""
        run = self.run
        return {
            step: Sample(assess(run, self.tasks[:1], (o.at_step(step) for o in run.outcomes)))
            for step in (sorted(run.protocol.score_at) if run.oracle else ())
        }

    @property
    def failures(self) -> list[Assessment]:
        """The conformers that failed, or that a fault of the machine keeps unfinished."""
        return [each for each in self.in_set_order if each.reason is not None]

    def split_by(self, key: str) -> dict[str, Sample]:
        """Return a sample for each value of one of the set's keys, numbers in numeric order."""
        parts = defaultdict(list)
        for each in self.assessments:
            parts[str(keys_of(each.outcome.conformer).get(key, NO_VALUE))].append(each)
        return {name: Sample(parts[name]) for name in sorted(parts, key=_numbers_first)}

    @functools.cached_property
    def notices(self) -> list[Notice]:
        """All that a reader should know of the run's figures."""
        own = (each for task in self.tasks for each in task.notices(self))
        found = [*self._general_notices(), *own]
        if failures := self.failures:
            first, *more = failures
            values = {"first": first.outcome.conformer.id, "reason": first.failure.rstrip(".")}
            values |= {"case": "several" if more else "one", "label": self.label}
            found.append(notice("failed-conformers", more=len(more), **values))
        return found

    @property
    def warnings(self) -> list[Notice]:
        """The notices that every output of the run shows."""
        return [each for each in self.notices if each.is_warning and each.kind.about != "baseline"]

    def _general_notices(self) -> Iterator[Notice]:
        run, label = self.run, self.label
        if not run.complete:
            case = "shards" if run.missing_shards else "live" if run.calculator.is_live else ""
            shards = run.missing_shards
            yield notice(
                "incomplete", label=label, state=self._progress(), case=case, shards=shards
            )
        yield from (doubt.of(label) for doubt in restored(run.doubts))
        if run.force_problem:
            problem, _, advice = run.force_problem.partition(". ")
            yield notice("wrong-forces", label=label, problem=f"{problem}.", advice=advice)
        if run.tuned_on:
            yield notice("tuned-on-test-molecules", label=label, ids=run.tuned_on)
        yield from restored(run.set_warnings)
        having = defaultdict(list)  # what the engines noted, such as that the fast SCF gave up
        for outcome in run.outcomes:
            for note in dict.fromkeys(outcome.notes):
                having[note].append(outcome.conformer.id)
        for note, ids in having.items():
            yield notice("engine-note", label=label, ids=ids, n=len(self), note=note)

    def _progress(self) -> str:
        """Return how many conformers have the main task's result, and each added task's."""
        run, main = self.run, self.run.with_added({})
        verb = "scored" if run.oracle else "done"
        done = sum(map(main.is_finished, run.outcomes))
        parts = [f"{done:,} of {counted(len(self), 'conformer')} {verb}"]
        for name in run.added:
            having = sum(outcome.result(name) is not None for outcome in run.outcomes)
            parts.append(f"and {having:,} with their {name}")
        return ", ".join(parts)


@dataclass(eq=False)
class Group:
    """Runs of one task on the same conformers of the same set at the same level, the best first."""

    title: str
    setup: str  # the protocol and the oracle, as far as the runs share them
    runs: list[RunSummary]
    # The tasks' views choose these.
    headline: list[Metric] = field(default_factory=list)  # the leaderboard's columns
    ranking: list[Metric] = field(default_factory=list)
    compared: list[Metric] = field(default_factory=list)  # in the paired differences
    notices: list[Notice] = field(default_factory=list)  # of the runs and of the group, each once

    @property
    def task(self) -> Task:
        """The runs' main task."""
        return self.runs[0].task

    @functools.cached_property
    def tasks(self) -> list[Task]:
        """The tasks that any of the runs has."""
        return list(dict.fromkeys(task for summary in self.runs for task in summary.tasks))

    def rank(self) -> None:
        """Put the best run first, and any with wrong forces last."""
        columns = [self._ranking_values(metric) for metric in self.ranking]
        keys = {
            summary: (summary.run.force_problem is not None, *values, len(summary.failures))
            for summary, *values in zip(self.runs, *columns, strict=True)
        }
        self.runs.sort(key=keys.__getitem__)

    def _ranking_values(self, metric: Metric) -> list[float]:
        """Return each run's value of a metric, with the sign that puts the best first."""
        values = [summary.value(metric) for summary in self.runs]
        if metric.ranks_on_equal_terms:  # so that no run gains by failing on hard conformers
            terms = np.array([summary.terms(metric) for summary in self.runs])
            worst = (np.fmin if metric.higher_is_better else np.fmax).reduce(terms)
            filled = np.where(np.isnan(terms), worst, terms)
            values = [
                None
                if value is None
                else statistic_of(metric.statistic, summary.weighted(metric, row)[0])
                for value, summary, row in zip(values, self.runs, filled, strict=True)
            ]
        return [math.inf if value is None else -metric.sign * value for value in values]


def headings(metrics: Iterable[Metric]) -> list[tuple[str, str]]:
    """Return some metrics' headings and units, for a table's header."""
    return [(metric.column.heading, metric.column.unit) for metric in metrics]


def keys_of(conformer: Conformer) -> dict[str, object]:
    """Return the named values by which a report can break results down."""
    return {"molecule": conformer.molecule, **conformer.keys}


def _numbers_first(text: str) -> tuple[float, str]:
    try:
        number = float(text)
    except ValueError:
        return math.inf, text
    return (math.inf if math.isnan(number) else number), text
