"""Runs as their tasks assess them: metrics of a sample, one run's warnings, and groups of runs."""

from __future__ import annotations

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from optbench.conformer import Conformer, Floats, Ints
from optbench.records import Outcome, Run
from optbench.runs.engine_notes import note_warnings
from optbench.runs.leakage import leakage_warning
from optbench.runs.plan import main_of
from optbench.stats.comparison import Difference, paired_difference, rms_difference
from optbench.stats.intervals import Interval, interval, numbered, statistic_of
from optbench.store.compact import without_collection
from optbench.tables import Cell, cell
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Count, Metric
from optbench.wording import first_few

if TYPE_CHECKING:
    from optbench.tasks.base import Task

NO_VALUE = "(none)"  # of a key that a conformer lacks
Derived = TypeVar("Derived")


def assess(run: Run, tasks: Sequence[Task], outcomes: Iterable[Outcome]) -> list[Assessment]:
    """Return what some tasks make of a run's outcomes, in the same order."""
    with without_collection():
        assessments = [Assessment(outcome) for outcome in outcomes]
        for task in tasks:
            task.assess(run, assessments)
    return assessments


class Sample:
    """Some conformers' assessments, and their metrics, each computed when it is first asked for."""

    def __init__(self, assessments: Sequence[Assessment]) -> None:
        self.in_set_order = list(assessments)
        #: In order of id, so that two samples of the same conformers pair up.
        self.assessments = sorted(assessments, key=lambda each: each.outcome.conformer.id)
        self._derived: dict[object, Any] = {}

    def __len__(self) -> int:
        return len(self.assessments)

    def _once(self, key: object, compute: Callable[[], Derived]) -> Derived:
        if key not in self._derived:
            self._derived[key] = compute()
        found: Derived = self._derived[key]
        return found

    def derived(self, function: Callable[[Sequence[Assessment]], Derived]) -> Derived:
        """Return a function of the assessments in the set's order, which is computed only once."""
        return self._once(function, lambda: function(self.in_set_order))

    def terms(self, metric: Metric) -> Floats:
        """Return each conformer's term of a metric, with NaN for those outside its denominator."""
        return self._once(
            metric, lambda: np.array(list(map(metric.term, self.assessments)), dtype=np.float64)
        )

    def value(self, metric: Metric) -> float | None:
        """Return a metric, or None if there is nothing to average."""
        return self._once((metric,), lambda: statistic_of(metric.statistic, self.terms(metric)))

    def interval(self, metric: Metric) -> Interval | None:
        """Return a metric's 95 % interval."""
        return interval(metric.statistic, self.terms(metric), self.molecules)

    def cells(self, metrics: Iterable[Metric]) -> list[Cell]:
        """Return the cells of some metrics, with their intervals."""
        return [cell(self.value(m), self.interval(m), m.column.places) for m in metrics]

    def counted(self, count: Count) -> list[str]:
        """Return the ids of the conformers that a count counts, in the set's order."""
        return self._once(
            count, lambda: [a.outcome.conformer.id for a in self.in_set_order if count.test(a)]
        )

    def count(self, count: Count) -> int:
        """Return how many conformers a count counts."""
        return len(self.counted(count))

    def named(self, count: Count) -> str:
        """Return the first few conformers that a count counts, for a message."""
        return first_few(self.counted(count))

    @functools.cached_property
    def molecules(self) -> Ints:
        """Each conformer's molecule, as a number."""
        return numbered([each.outcome.conformer.molecule for each in self.assessments])

    def minus(self, other: Sample, metric: Metric, comparisons: int = 1) -> Difference | None:
        """Return the paired difference from a sample of the same ids, as one of `comparisons`."""
        if metric.statistic == "rms":
            terms = self.terms(metric), other.terms(metric)
            return rms_difference(*terms, self.molecules, comparisons=comparisons)
        return paired_difference(
            self.terms(metric),
            other.terms(metric),
            self.molecules,
            share=metric.statistic == "share",
            comparisons=comparisons,
        )


class RunSummary(Sample):
    """One run, assessed by its tasks. Its `label` names it in sentences and tables."""

    def __init__(self, run: Run, tasks: Sequence[Task], label: str | None = None) -> None:
        self.run, self.tasks, self.label = run, tasks, label or run.calculator.name
        super().__init__(assess(run, tasks, run.outcomes))

    @property
    def task(self) -> Task:
        """The run's main task."""
        return main_of(self.tasks)

    @functools.cached_property
    def at_steps(self) -> dict[int, Sample]:
        """The run as it stood at each step that was scored on the way."""
        run, first, samples = self.run, self.tasks[0], {}
        for step in sorted(run.protocol.score_at) if run.oracle else ():
            outcomes = [first.at_step(outcome, step) for outcome in run.outcomes]
            if all(outcomes):
                samples[step] = Sample(assess(run, [first], filter(None, outcomes)))
        return samples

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

    @property
    def incompleteness(self) -> str | None:
        """Why the run is incomplete and how to finish it, or None if it is complete."""
        if self.run.complete:
            return None
        state = ""
        for task in self.tasks:
            state = task.progress(self, state)
        if missing := ", ".join(self.run.missing_shards):
            return (
                f"{self.label} is incomplete: {state}; missing shards: {missing}. Run them, or "
                "give their folders too."
            )
        return f"{self.label} is incomplete: {state}. Run the same command again to resume."

    @property
    def warnings(self) -> list[str]:
        """All that a reader must know before using the run's figures. Every output shows it."""
        run, label = self.run, self.label
        found = [
            self.incompleteness,
            *(f"{label}: {doubt}" for doubt in run.doubts),
            run.force_problem and f"{label}: {run.force_problem}",
            leakage_warning(label, run.tuned_on) if run.tuned_on else None,
            *run.set_warnings,
            *note_warnings(label, {o.conformer.id: o.notes for o in run.outcomes}),
            *(text for task in self.tasks for text in task.warnings(self)),
        ]
        return list(filter(None, found))


@dataclass(frozen=True, eq=False)
class Group:
    """Runs of one task on the same conformers of the same set at the same level, the best first."""

    title: str
    setup: str  # the protocol and the oracle, as far as the runs share them
    runs: list[RunSummary]

    @property
    def task(self) -> Task:
        """The runs' main task."""
        return self.runs[0].task

    @functools.cached_property
    def tasks(self) -> list[Task]:
        """The tasks that any of the runs has."""
        return list(dict.fromkeys(task for summary in self.runs for task in summary.tasks))

    def _chosen(self, choose: Callable[[Task, list[Metric]], list[Metric]]) -> list[Metric]:
        metrics: list[Metric] = []
        for task in self.tasks:
            metrics = choose(task, metrics)
        return metrics

    @functools.cached_property
    def headline(self) -> list[Metric]:
        """The leaderboard's columns."""
        return self._chosen(lambda task, earlier: task.headline(self, earlier))

    @functools.cached_property
    def ranking(self) -> list[Metric]:
        """The metrics that the runs are ranked by."""
        return self._chosen(lambda task, earlier: task.ranking(self, earlier))

    @functools.cached_property
    def compared(self) -> list[Metric]:
        """The columns of the table of paired differences."""
        return self._chosen(lambda task, earlier: task.compared(self, earlier))

    @property
    def warnings(self) -> list[str]:
        """The warnings of the runs, each once, and any on comparing them."""
        own = (text for summary in self.runs for text in summary.warnings)
        shared = (text for task in self.tasks for text in task.group_warnings(self))
        return list(dict.fromkeys([*own, *shared]))

    def ranked(self) -> Group:
        """Return the group with the best run first, and any with wrong forces last."""
        columns = [self._ranking_values(metric) for metric in self.ranking]
        keys = {
            summary: (summary.run.force_problem is not None, *values, len(summary.failures))
            for summary, *values in zip(self.runs, *columns, strict=True)
        }
        return replace(self, runs=sorted(self.runs, key=keys.__getitem__))

    def _ranking_values(self, metric: Metric) -> list[float]:
        """Return each run's value of a metric, with the sign that puts the best first."""
        values = [summary.value(metric) for summary in self.runs]
        if metric.ranks_on_equal_terms:  # so that no run gains by failing on hard conformers
            terms = np.array([summary.terms(metric) for summary in self.runs])
            worst = (np.fmin if metric.higher_is_better else np.fmax).reduce(terms)
            filled = np.where(np.isnan(terms), worst, terms)
            values = [
                None if value is None else statistic_of(metric.statistic, row)
                for value, row in zip(values, filled, strict=True)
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
