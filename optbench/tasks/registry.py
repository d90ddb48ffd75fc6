"""The list of tasks, and what follows from it for all of them together."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from optbench.errors import InputError
from optbench.records import Run
from optbench.tasks.accuracy.task import ACCURACY
from optbench.tasks.accuracy.view import AccuracyView
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.declarations import Count, Figure, Metric
from optbench.tasks.energies.task import ENERGIES
from optbench.tasks.energies.view import EnergiesView
from optbench.tasks.frequencies.task import FREQUENCIES
from optbench.tasks.frequencies.view import FrequenciesView
from optbench.tasks.minima.task import MINIMA
from optbench.tasks.minima.view import MinimaView
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.relaxation.view import RelaxationView
from optbench.tasks.strain.task import STRAIN
from optbench.tasks.strain.view import StrainView
from optbench.tasks.torsions.task import TORSIONS
from optbench.tasks.torsions.view import TorsionsView
from optbench.tasks.view import View

#: Each task in its view. The first is the default, and a task comes after any that it builds on.
VIEWS: list[View] = [
    RelaxationView(RELAXATION),
    MinimaView(MINIMA),
    EnergiesView(ENERGIES),
    TorsionsView(TORSIONS),
    StrainView(STRAIN),
    FrequenciesView(FREQUENCIES),
    AccuracyView(ACCURACY),
]


def all_tasks() -> list[Task]:
    """Return every task."""
    return [view.task for view in VIEWS]


def views_of(tasks: Iterable[Task]) -> list[View]:
    """Return the views of some tasks, in the same order."""
    return [view for task in tasks for view in VIEWS if view.task is task]


def task_keys(run: Run) -> dict[str, Any]:
    """Return the keys that say, in JSON and in a baseline, which tasks a run has."""
    return {
        task.name: run.added.get(task.name) if task.is_added else run.task == task.name
        for task in all_tasks()
        if task.is_added or task.has_own_key
    }


def main_task(name: str) -> Task:
    """Return a main task by its name, in any case."""
    mains = {task.name: task for task in all_tasks() if not task.is_added}
    if (task := mains.get(str(name).lower())) is None:
        raise InputError(f"There is no task {name!r}. Choose from: {', '.join(mains)}.")
    return task


def possible_tasks(name: str) -> list[Task]:
    """Return a main task, after any that it builds on, and then the tasks that can be added."""
    tasks = [main_task(name)]
    while tasks[0].builds_on:
        tasks.insert(0, tasks[0].builds_on)
    return tasks + [
        task for task in all_tasks() if task.is_added and task.builds_on in (None, *tasks)
    ]


def tasks_of(run: Run) -> list[Task]:
    """Return the tasks that a run has, in the order of their stages."""
    return [t for t in possible_tasks(run.task) if not t.is_added or t.name in run.added]


def all_metrics() -> dict[str, Metric]:
    """Return every task's metrics, by name."""
    return {metric.name: metric for task in all_tasks() for metric in task.declared.metrics}


def all_counts() -> dict[str, Count]:
    """Return every task's counts, by name."""
    return {count.name: count for task in all_tasks() for count in task.declared.counts}


def all_figures() -> list[Figure]:
    """Return every task's figures for one conformer."""
    return list(dict.fromkeys(figure for task in all_tasks() for figure in task.declared.figures))


def conformer_figures(
    assessment: Assessment, figures: Sequence[Figure] | None = None
) -> dict[str, Any]:
    """Return what a run says of one conformer. A figure of a task that the run lacks is None."""
    conformer = assessment.outcome.conformer
    values = {figure.name: figure.value(assessment) for figure in figures or all_figures()}
    return {"id": conformer.id, "smiles": conformer.smiles, "reason": assessment.reason, **values}
