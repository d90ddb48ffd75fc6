"""Which runs can be a baseline."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace

from optbench.engines.options import Options, split
from optbench.errors import InputError, MachineError
from optbench.records import Run
from optbench.report.grouping import summarize
from optbench.store.stored_runs import choices, runs_named
from optbench.tasks.stored import summary_of


def choose_run(runs: Sequence[Run], wanted: str | None, options: Options | None = None) -> Run:
    """Return the one run that a baseline is to hold, having checked that it is finished."""
    if options:
        given = [run for run in runs if has_options(split(run.calculator.spec)[1], options)]
        if not given:
            raise InputError(f"No run was given these options. {choices(runs, '--calc')}")
        runs = given
    labelled = [each.run for each in summarize(runs).runs if wanted in (None, each.label)]
    run, *others = labelled or runs_named(runs, str(wanted), "--calc")
    if others:
        raise InputError(f"There are several runs. {choices([run, *others], '--calc')}")
    summary = summary_of(run)
    if run.oracle is None and not summary.task.gates_without_oracle:
        raise InputError(f"{summary.label} has no scores. Score it first, with `optbench score`.")
    for each in summary.notices:
        if each.code == "incomplete":
            raise MachineError(each)
    refuse_invalid(run, summary.label)
    return replace(run, outcomes=tuple(filter(run.is_finished, run.outcomes)))


def has_options(stored: Options, wanted: Options) -> bool:
    """Whether stored options hold the wanted ones, however a path is spelled."""

    def normal(value: object) -> object:
        return os.path.normpath(value) if isinstance(value, str) else value

    return all(key in stored and normal(stored[key]) == normal(wanted[key]) for key in wanted)


def refuse_invalid(run: Run, name: str) -> None:
    """Refuse as a baseline a run whose figures are wrong, or whose set is not what it claims."""
    if reasons := [n for n in summary_of(run, name).notices if n.kind.severity == "error"]:
        raise InputError(f"{name} cannot be a baseline. {' '.join(reasons)}")
