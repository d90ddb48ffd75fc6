"""The tables of runs on relative energies."""

from __future__ import annotations

from optbench.datasets.group_keys import group_of
from optbench.tables import ABSENT, Cell, Table, number
from optbench.tasks.declarations import Metric
from optbench.tasks.energies import metrics
from optbench.tasks.energies.breakdown import by_bond, by_charge, by_group
from optbench.tasks.minima.tables import TIME, conformer_choice, time_cell
from optbench.tasks.summary import Group, headings
from optbench.wording import AROMATIC

MOST_KINDS = 3  # of bond, for each run
MOST_SCANS = 2  # for each run
MOST_GROUPS = 5  # for each run


def has_scans(group: Group) -> bool:
    """Return whether most of the set's frames belong to scans."""
    outcomes = group.runs[0].run.outcomes
    return 2 * sum(group_of(outcome.conformer)[0] for outcome in outcomes) > len(outcomes)


def usual_metrics(group: Group) -> list[Metric]:
    """Return the two figures, besides MAE and RMSE, that the field gives for this kind of set."""
    if has_scans(group):
        return [metrics.RMSE_OWN_ZERO, metrics.BARRIER]
    return [metrics.R2, metrics.SPEARMAN]


def worst_and_cost(group: Group) -> Table:
    """Return each calculator's worst scans or its choice of conformers, with its time."""
    if not has_scans(group):
        shown = [metrics.PCT_LOWEST_PICKED, metrics.PICK_COST]
        note = (
            "Lowest picked: molecules whose lowest conformer is the reference's. The pick's cost "
            "is its mean reference energy above that conformer."
        )
        return conformer_choice(group, metrics.MAE, shown, note)
    rows = []
    for summary in group.runs:
        known = [g for g in summary.derived(by_group) if g.scan and g.mae_kcal is not None]
        for each in sorted(known, key=lambda each: -(each.mae_kcal or 0))[:MOST_SCANS]:
            words = summary.label, str(each.scan), each.bond or ABSENT
            figures = number(each.mae_kcal, 2), number(each.barrier_error_kcal, 2, "+")
            rows.append([*map(Cell, words), *map(Cell, figures), time_cell(summary)])
    header = [("calculator", ""), ("worst scans", ""), ("bond", ""), *headings([metrics.MAE])]
    header += [("barrier", "error"), TIME]
    return Table("Worst bonds, and cost", header, rows, text_columns=3, place="leading")


def other_figures(group: Group) -> Table:
    """Return the metrics that the leaderboard has no room for."""
    shown = [
        metric
        for metric in (metrics.RMSE_OWN_ZERO, metrics.BARRIER, metrics.R2, metrics.SPEARMAN)
        if metric not in group.headline and any(s.value(metric) is not None for s in group.runs)
    ]
    rows = [[Cell(summary.label), *summary.cells(shown)] for summary in group.runs if shown]
    return Table("Other figures", [("calculator", ""), *headings(shown)], rows)


def charges(group: Group) -> Table:
    """Return neutral molecules and ions apart, if the set has both."""
    shown = metrics.MAE, metrics.RMSE, usual_metrics(group)[0]
    rows = [
        [Cell(summary.label), Cell(name), Cell(f"{n:,}"), *sample.cells(shown)]
        for summary in group.runs
        if len(parts := summary.derived(by_charge)) > 1
        for name, sample in parts.items()
        for n in [sample.count(metrics.N_COVERED)]
    ]
    header = [("calculator", ""), ("charge", ""), ("covered", "frames"), *headings(shown)]
    return Table("Neutral molecules and ions", header, rows, text_columns=2)


def bonds(group: Group) -> Table:
    """Return the kinds of bond about which each calculator's profiles are worst."""
    shown = metrics.MAE, metrics.BARRIER
    rows = [
        [Cell(summary.label), Cell(name), Cell(f"{scans:,}"), *sample.cells(shown)]
        for summary in group.runs
        for name, sample in list(summary.derived(by_bond).items())[:MOST_KINDS]
        for errors in [by_group(sample.in_set_order)]
        for scans in [sum(each.mae_kcal is not None for each in errors)]
    ]
    header = [("calculator", ""), ("scans about", ""), ("scans", ""), *headings(shown)]
    notes = [AROMATIC] if any(":" in row[1].text for row in rows) else []
    return Table("The worst kinds of bond", header, rows, text_columns=2, notes=notes)


def worst_molecules(group: Group) -> Table:
    """Return the molecules whose conformers each calculator gets most wrong."""
    rows = []
    for summary in group.runs:
        known = [g for g in summary.derived(by_group) if g.scan is None and g.mae_kcal is not None]
        for each in sorted(known, key=lambda each: -(each.mae_kcal or 0))[:MOST_GROUPS]:
            figures = str(each.charge), str(each.n), number(each.mae_kcal, 2), number(each.r2, 3)
            rows.append([Cell(summary.label), Cell(each.molecule), *map(Cell, figures)])
    header = [("calculator", ""), ("molecule", ""), ("charge", ""), ("n", "")]
    header += [*headings([metrics.MAE]), ("R²", "")]
    return Table("The worst molecules", header, rows, text_columns=2, place="appendix")
