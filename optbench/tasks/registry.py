"""The list of tasks, and what follows from it for all of them together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from optbench.errors import InputError
from optbench.records import Run
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.declarations import Count, Figure, Metric
from optbench.tasks.energies.task import ENERGIES
from optbench.tasks.frequencies.task import FREQUENCIES
from optbench.tasks.minima.task import MINIMA
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.strain.task import STRAIN
from optbench.tasks.torsions.task import TORSIONS

#: The first is the default. A task comes after any that it builds on.
TASKS: list[Task] = [RELAXATION, MINIMA, ENERGIES, TORSIONS, STRAIN, FREQUENCIES]


def main_task(name: str) -> Task:
    """Return a main task by its name, in any case."""
    mains = {task.name: task for task in TASKS if not task.is_added}
    if (task := mains.get(str(name).lower())) is None:
        raise InputError(f"There is no task {name!r}. Choose from: {', '.join(mains)}.")
    return task


def possible_tasks(name: str) -> list[Task]:
    """Return a main task, after any that it builds on, and then the tasks that can be added."""
    tasks = [main_task(name)]
    while tasks[0].builds_on:
        tasks.insert(0, tasks[0].builds_on)
    return tasks + [task for task in TASKS if task.is_added and task.builds_on in (None, *tasks)]


def tasks_of(run: Run) -> list[Task]:
    """Return the tasks that a run has, in the order of their stages."""
    return [t for t in possible_tasks(run.task) if not t.is_added or t.name in run.added]


def all_metrics() -> dict[str, Metric]:
    """Return every task's metrics, by name."""
    return {metric.name: metric for task in TASKS for metric in task.declared.metrics}


def all_counts() -> dict[str, Count]:
    """Return every task's counts, by name."""
    return {count.name: count for task in TASKS for count in task.declared.counts}


def all_figures() -> list[Figure]:
    """Return every task's figures for one conformer."""
    return list(dict.fromkeys(figure for task in TASKS for figure in task.declared.figures))


def conformer_figures(
    assessment: Assessment, figures: Sequence[Figure] | None = None
) -> dict[str, Any]:
    """Return what a run says of one conformer. A figure of a task that the run lacks is None."""
    conformer = assessment.outcome.conformer
    values = {figure.name: figure.value(assessment) for figure in figures or all_figures()}
    return {"id": conformer.id, "smiles": conformer.smiles, "reason": assessment.reason, **values}
