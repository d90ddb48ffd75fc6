"""The tables of runs on a set of minima."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
from statistics import fmean

from optbench.tables import ABSENT, Cell, Table, cell, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Metric
from optbench.tasks.minima import metrics
from optbench.tasks.minima.by_kind import error_groups
from optbench.tasks.relaxation.metrics import EACH_RMSD, RMSD, SECONDS
from optbench.tasks.summary import Group, RunSummary, headings
from optbench.wording import AROMATIC, plural

TIME = ("time", "each")
MOST_KINDS = 2  # of each of bonds, angles and torsions, for each run
MOST_MOLECULES = 5  # for each run
_FEWEST_MOLECULES = 3  # that a kind is seen in, if there are as many


def time_cell(summary: RunSummary) -> Cell:
    """Return a run's mean time for one geometry."""
    if (seconds := summary.value(SECONDS)) is None:
        return Cell(ABSENT)
    return Cell(f"{seconds:,.1f} s" if seconds >= 1 else f"{1000 * seconds:.1f} ms")


def conformer_choice(group: Group, error: Metric, shown: list[Metric], note: str) -> Table:
    """Return some metrics beside each calculator's worst molecule in `error`, and its time."""
    rows = []
    for summary in group.runs:
        errors = defaultdict(list)
        for each in summary.in_set_order:
            if (term := error.term(each)) is not None:
                errors[each.outcome.conformer.molecule].append(term)
        means = {name: fmean(terms) for name, terms in errors.items()}
        name = max(means, key=means.__getitem__, default=None)
        worst = ABSENT if name is None else f"{name} ({number(means[name], 2)})"
        rows.append([Cell(summary.label), Cell(worst), *summary.cells(shown), time_cell(summary)])
    heading = "worst molecule", f"{error.column.heading}, {error.column.unit}"
    header = [("calculator", ""), heading, *headings(shown), TIME]
    title = "Ranking conformers, and cost"
    return Table(title, header, rows, text_columns=2, notes=[note], place="leading")


def conformers(group: Group) -> Table:
    """Return whether each calculator keeps the conformers of a molecule apart and in order."""
    note = (
        "Lowest kept: molecules whose lowest conformer is the reference's. Merged: conformers that "
        "fall into one that the reference puts lower."
    )
    shown = [metrics.PCT_LOWEST_KEPT, metrics.PCT_MERGED]
    table = conformer_choice(group, metrics.DDE_MAE, shown, note)
    return table if any(s.count(metrics.N_DDE) for s in group.runs) else replace(table, rows=[])


def geometry(group: Group) -> Table:
    """Return the size of the errors in bonds, angles and torsions."""
    shown = metrics.BOND_RMS, metrics.ANGLE_RMS, metrics.TORSION_RMS
    rows = [[Cell(summary.label), *summary.cells(shown)] for summary in group.runs]
    return Table("Bonds, angles and torsions", [("calculator", ""), *headings(shown)], rows)


def kinds(group: Group) -> Table:
    """Return the kinds of bond, angle and torsion that each calculator moves most."""
    rows = []
    for summary in group.runs:
        for kind, places, unit in (("bond", 3, "Å"), ("angle", 1, "°"), ("torsion", 1, "°")):
            own = [found for found in summary.derived(error_groups) if found.kind == kind]
            common = [found for found in own if found.n_molecules >= _FEWEST_MOLECULES]
            for found in (common or own)[:MOST_KINDS]:
                name = f"{plural(kind, found.group)} ({unit})"
                bias = cell(found.mean, found.mean_interval, places, "+")
                size = cell(found.mae, found.mae_interval, places)
                rows.append([Cell(summary.label), Cell(name), Cell(f"{found.n:,}"), size, bias])
    header = [("calculator", ""), ("kind", ""), ("n", ""), ("error", "mean size"), ("bias", "mean")]
    note = f"Kinds in under {_FEWEST_MOLECULES} molecules are left out. {AROMATIC}"
    return Table("The largest errors, by kind", header, rows, text_columns=2, notes=[note])


def worst_molecules(group: Group) -> Table:
    """Return the molecules that each calculator moves furthest."""
    rows = []
    for summary in group.runs:
        molecules: dict[str, list[Assessment]] = defaultdict(list)
        for each in summary.assessments:
            if EACH_RMSD.value(each) is not None:
                molecules[each.outcome.conformer.molecule].append(each)
        means = {name: fmean(map(EACH_RMSD.value, own)) for name, own in molecules.items()}
        for name in sorted(means, key=lambda name: -means[name])[:MOST_MOLECULES]:
            own = molecules[name]
            tfds = [tfd for tfd in map(metrics.EACH_TFD.value, own) if tfd is not None]
            ddes = [dde for dde in map(metrics.EACH_DDE.value, own) if dde is not None]
            figures = (
                str(len(own)),
                number(means[name], 2),
                number(fmean(tfds), 3) if tfds else ABSENT,
                number(max(ddes, key=abs), 2, "+") if ddes else ABSENT,
            )
            rows.append([Cell(summary.label), Cell(name), *map(Cell, figures)])
    header = [("calculator", ""), ("molecule", ""), ("n", ""), *headings([RMSD, metrics.TFD])]
    header.append(("worst ΔΔE", "kcal/mol"))
    return Table("The worst molecules", header, rows, text_columns=2, place="appendix")
