"""The tables of runs with strain: how much there is, and which terms hold it."""

from __future__ import annotations

from statistics import fmean

from optbench.tables import Cell, Table, number
from optbench.tasks.relaxation.metrics import RESIDUAL
from optbench.tasks.relaxation.tables import has_references
from optbench.tasks.strain import metrics
from optbench.tasks.strain.by_kind import STRAINED, finding, strain_groups
from optbench.tasks.strain.metrics import StrainFigures
from optbench.tasks.summary import Group, RunSummary, headings
from optbench.units import KCAL_PER_MOL
from optbench.wording import AROMATIC

MOST_GROUPS = 5  # of each run


def strain(group: Group) -> Table:
    """Return each run's strain, beside the residual that it is a part of."""
    shown = [metrics.PCT_SETTLED, metrics.STRAIN_MEAN]
    note = "Strain is the energy above the oracle's nearest minimum."
    if has_references(group):
        shown += [metrics.GAP, RESIDUAL]
        note += (
            " The residual is the strain plus the gap from that minimum to the reference conformer."
        )
    rows = [
        [Cell(summary.label), *summary.cells(shown), Cell(number(_mean_gradients(summary), 1))]
        for summary in group.runs
        if summary.run.strain
    ]
    header = [("calculator", ""), *headings(shown), ("gradients", "mean")]
    return Table("Strain", header, rows, notes=[note], place="leading")


def diagnosis(group: Group) -> Table:
    """Return the kinds of term that hold most of each run's strain."""
    rows, aromatic = [], False
    for summary in (summary for summary in group.runs if summary.run.strain):
        total = sum(each.part(StrainFigures).own_kcal or 0 for each in summary.assessments)
        for found in summary.derived(strain_groups)[:MOST_GROUPS]:
            share = number(100 * found.kcal / total, 0)
            rows.append([Cell(summary.label), Cell(finding(found)), Cell(share)])
            aromatic |= ":" in found.group
    note = (
        f"A term is counted if it holds {STRAINED / KCAL_PER_MOL:g} kcal/mol or more, in "
        "conformers that diverged too."
    )
    header = [("calculator", ""), ("finding", ""), ("share", "%")]
    notes = [f"{note} {AROMATIC}" if aromatic else note]
    return Table("Where the strain is", header, rows, text_columns=2, notes=notes, place="leading")


def _mean_gradients(summary: RunSummary) -> float | None:
    strains = (outcome.strain for outcome in summary.run.outcomes)
    counts = [strain.gradients for strain in strains if strain and strain.gradients]
    return fmean(counts) if counts else None
