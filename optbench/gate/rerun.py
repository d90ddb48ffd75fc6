"""Running a baseline's tasks again on its conformers, and making that run the next baseline."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

from optbench.conformer import ConformerSet
from optbench.datasets.options import ReadOptions
from optbench.engines.base import EngineSpec
from optbench.engines.specs import level_on_own_card
from optbench.errors import InputError, OptbenchError
from optbench.escaping import plain
from optbench.gate.best import Baseline, Best, Standing
from optbench.levels import DFT_ENGINES
from optbench.log import Log
from optbench.notices import notice
from optbench.progress import say, tell
from optbench.records import Protocol, Run
from optbench.runs.oracle import choose_oracle
from optbench.runs.pipeline import execute
from optbench.runs.plan import Plan
from optbench.tasks.own_levels import assign_level
from optbench.tasks.registry import main_task, possible_tasks, tasks_of
from optbench.tasks.stored import summary_of
from optbench.workers.resources import Resources

_LOG_LINES = 40


def at_level_of(baseline: Run, calculator: EngineSpec) -> EngineSpec:
    """Return a DFT calculator at the baseline's level, unless the user's card states its own."""
    was = baseline.calculator
    if was.level is None or not {was.engine, calculator.engine} <= {*DFT_ENGINES}:
        return calculator
    if own := level_on_own_card(calculator):
        if own != was.level:
            tell(notice("card-level-changed", card=calculator.text, level=own, before=was.level))
        return calculator
    task = main_task(baseline.task)
    (pinned,), _ = assign_level(task, [calculator], ReadOptions(level=was.level))
    return pinned if isinstance(pinned, EngineSpec) else calculator


def rerun(
    baseline: Run,
    calculator: EngineSpec,
    protocol: Protocol,
    resources: Resources,
    oracle: str | None = None,
) -> Run:
    """Return a fresh run on the baseline's conformers.

    Its store is thrown away: resuming one would hide a change in the calculator's dependencies.
    """
    if baseline.oracle is None and oracle:
        raise InputError("The baseline has no scores to compare an oracle's with. Drop --oracle.")
    conformers = tuple(outcome.conformer for outcome in baseline.outcomes)
    data = ConformerSet(baseline.data, conformers, warnings=baseline.set_warnings)
    had = baseline.oracle
    engine = choose_oracle(replace(baseline.data, engine=had.engine), oracle) if had else None
    plan = Plan(
        data, protocol, engine, possible_tasks(baseline.task), baseline.added, baseline=baseline
    )
    with tempfile.TemporaryDirectory(prefix="optbench-check-") as name:
        out = Path(name)
        try:
            (run,) = execute([calculator], plan, out, resources)
        except OptbenchError as error:
            if name in str(error):  # it refers to the log
                _show_log(out)
            raise
        if not run.complete:
            _show_log(out)
    return replace(run, skipped=baseline.skipped)


def as_next_baseline(baseline: Run, run: Run, *, accept: bool = False) -> Baseline:
    """Return the run as a baseline with the best figures so far. `accept` forgets those."""
    outcomes = run.outcomes
    for task in tasks_of(run):
        outcomes = tuple(map(task.for_next_baseline, baseline.outcomes, outcomes))
    versions = {**baseline.versions, **run.versions}  # the oracle may not have been started
    run = replace(run, outcomes=outcomes, versions=versions)
    best = Best() if accept else Standing(summary_of(baseline), summary_of(run)).next_best()
    return Baseline(**{**vars(run), "best": best})


def _show_log(folder: Path) -> None:
    """Print the end of the run's log, which is about to go with its folder."""
    path = Log(folder).path
    lines = path.read_text("utf-8", "replace").splitlines() if path.exists() else []
    if len(lines) > 1:
        say("\n".join([f"The end of {path}:", *map(plain, lines[-_LOG_LINES:])]))
