"""The tables of runs that relax: their cost, and their figures along the way."""

from __future__ import annotations

from dataclasses import replace

from optbench.tables import Cell, Table, number
from optbench.tasks.declarations import Metric
from optbench.tasks.relaxation import metrics
from optbench.tasks.summary import Group, headings

_COSTS = metrics.STEPS, metrics.FORCE_CALLS, metrics.PCT_CONVERGED, metrics.SECONDS


def has_references(group: Group) -> bool:
    """Return whether any conformer has an E_opt."""
    return any(each.count(metrics.N_WITHOUT_REFERENCE) < len(each) for each in group.runs)


def compares_optimizers(group: Group) -> bool:
    """Return whether the runs differ in their optimizer."""
    return len({summary.run.protocol.optimizer for summary in group.runs}) > 1


def known_at_steps(group: Group) -> list[Metric]:
    """Return those of the leaderboard's metrics that are known at the steps of --score-at."""
    return [m for m in group.headline if m in metrics.DECLARED.metrics and m.needs_oracle]


def cost(group: Group) -> Table:
    """Return what a relaxation costs each calculator."""
    rows = [
        [Cell(summary.label), *(Cell(number(summary.value(m), m.column.places)) for m in _COSTS)]
        for summary in group.runs
    ]
    table = Table("Cost of a relaxation", [("calculator", ""), *headings(_COSTS)], rows)
    return replace(table, place="leading") if compares_optimizers(group) else table


def along_the_way(group: Group) -> Table:
    """Return each run's figures at the steps of --score-at."""
    shown = known_at_steps(group)[:3]
    rows = [
        [Cell(summary.label), Cell(str(step)), *sample.cells(shown)]
        for summary in group.runs
        if summary.at_steps
        for step, sample in [*summary.at_steps.items(), ("last", summary)]
    ]
    header = [("calculator", ""), ("step", ""), *headings(shown)]
    return Table("Along the way", header, rows, place="leading")
