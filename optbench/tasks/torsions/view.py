"""How runs on relaxed scans are shown."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from optbench.notices import Notice, notice
from optbench.tables import Cell, Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Metric
from optbench.tasks.energies import metrics as energies
from optbench.tasks.energies.view import EnergiesView
from optbench.tasks.relaxation.tables import compares_optimizers
from optbench.tasks.summary import Group, headings
from optbench.tasks.torsions import metrics
from optbench.tasks.view import View

if TYPE_CHECKING:
    from optbench.tasks.plotting import Plot


class TorsionsView(View):
    """Adds the RMSD from each frame, and the cost of relaxing, to what `energies` shows."""

    failures_title = EnergiesView.failures_title

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [metrics.RMSD if each is energies.RMSE_OWN_ZERO else each for each in earlier]

    def compared(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [
            *earlier,
            metrics.RMSD,
            *([metrics.FORCE_CALLS] if compares_optimizers(group) else []),
        ]

    def tables(self, group: Group) -> Iterator[Table]:
        shown = metrics.PCT_CONVERGED, metrics.STEPS, metrics.FORCE_CALLS
        rows = [[Cell(summary.label), *summary.cells(shown)] for summary in group.runs]
        yield Table("The relaxations", [("calculator", ""), *headings(shown)], rows)

    def plots(self, group: Group) -> Iterator[Plot]:
        from optbench.tasks.plotting import Plot, distribution

        yield Plot("rmsd", "RMSD from the frame", distribution(metrics.RMSD.term, "RMSD (Å)"))

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        if (rmsd := metrics.RMSD.term(assessment)) is not None:
            yield f"{number(rmsd, 2)} Å"
        if with_cost and (end := assessment.outcome.relaxation):
            yield f"{end.steps:,} steps"

    def notices(self, group: Group) -> Iterator[Notice]:
        yield notice("torsions-legend")
