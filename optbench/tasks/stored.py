"""Stored runs with their tasks: reading them back, and their metrics."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator
from pathlib import Path

from optbench.conformer import Floats
from optbench.errors import InputError
from optbench.files import Name, as_text
from optbench.records import Run, Runs
from optbench.store import stored_runs
from optbench.tasks.registry import all_counts, all_metrics, possible_tasks, tasks_of
from optbench.tasks.sample import Sample
from optbench.tasks.summary import RunSummary


def load_runs(*folders: Name) -> list[Run]:
    """Return the runs in `folders` (by default "runs"), oldest first, with shards joined.

    >>> names = [run.calculator.name for run in optbench.load_runs("runs")]
    """
    return Runs(stored_runs.read_runs(map(as_text, folders or ["runs"]), possible_tasks))


def given_runs(arguments: Iterable[object]) -> list[Run]:
    """Return the runs that are given as such, as folders or in lists. Each counts once."""
    given = list(_flattened(arguments or ["runs"]))
    runs = [each for each in given if isinstance(each, Run)]
    if folders := [each for each in given if not isinstance(each, Run)]:
        runs += load_runs(*folders)
    if not runs:
        raise InputError("The list of runs is empty. Give what `optbench.run` returned.")
    distinct: dict[object, Run] = {}
    for run in runs:
        ids = tuple(outcome.conformer.id for outcome in run.outcomes)
        distinct[run.id, run.created, run.calculator.name, ids] = run
    return list(distinct.values())


def _flattened(arguments: Iterable[object]) -> Iterator[Run | Name]:
    for each in arguments:
        if isinstance(each, list | tuple):
            yield from _flattened(each)
        elif isinstance(each, Run | str | os.PathLike):
            yield each
        else:
            raise InputError(
                f"Give runs, or the folders that hold them. This is of type {type(each).__name__}."
            )


def load_paths(folder: Path, run: Run) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield the id, the frames (frames, atoms, 3) and the calculator's energies of stored paths."""
    return stored_runs.read_paths(folder, run, possible_tasks)


def summary_of(run: Run, label: str | None = None) -> RunSummary:
    """Return a run as its tasks assess it. The label defaults to the calculator's name."""
    return RunSummary(run, tasks_of(run), label)


def counts_of(sample: Sample) -> dict[str, int]:
    """Return every task's counts, by name. A whole run also counts its skipped records."""
    counts = {"n": len(sample), **{n: sample.count(count) for n, count in all_counts().items()}}
    if isinstance(sample, RunSummary):
        counts["n_skipped"] = len(sample.run.skipped)
    return counts


def run_metrics(run: Run) -> dict[str, float | None]:
    """Return the counts and metrics of `run`, under the names that the JSON report uses.

    >>> success = optbench.run_metrics(optbench.load_runs("runs")[0])["pct_success"]
    """
    if not isinstance(run, Run):
        raise InputError(
            f"`run_metrics` takes one run, such as runs[0]. This is of type {type(run).__name__}."
        )
    summary = summary_of(run)
    return {**counts_of(summary), **{n: summary.value(m) for n, m in all_metrics().items()}}
