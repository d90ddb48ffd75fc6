"""How runs on a set of minima are shown."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from optbench.notices import Notice, notice
from optbench.store.schema import Body
from optbench.tables import Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Count, Metric
from optbench.tasks.minima import metrics, tables
from optbench.tasks.minima.by_kind import error_groups
from optbench.tasks.minima.metrics import Drift
from optbench.tasks.relaxation import metrics as relaxation
from optbench.tasks.summary import Group, RunSummary
from optbench.tasks.view import View

if TYPE_CHECKING:
    from optbench.tasks.plotting import Plot


class MinimaView(View):
    """Leads with the drift in geometry and in conformer energies."""

    failures_title = "Failed or changed conformers"
    deciding = (relaxation.RMSD, metrics.DDE_MAE)

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        shown = [relaxation.RMSD, metrics.TFD, metrics.DDE_MAE, metrics.PCT_COVERED]
        if any(summary.run.oracle for summary in group.runs):
            shown += [relaxation.PCT_SUCCESS, relaxation.RESIDUAL]
        return shown

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [relaxation.RMSD]

    def compared(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        costs = (metric for metric in earlier if metric.is_cost)
        return [relaxation.RMSD, metrics.TFD, metrics.DDE_MAE, *costs]

    def tables(self, group: Group) -> Iterable[Table]:
        own = tables.conformers, tables.geometry, tables.kinds, tables.worst_molecules
        return (table(group) for table in own)

    def plots(self, group: Group) -> Iterator[Plot]:
        from optbench.tasks.plotting import Plot, distribution

        yield Plot("tfd", "Torsion fingerprint deviation", distribution(metrics.TFD.term, "TFD"))
        dde = distribution(metrics.EACH_DDE.value, "ΔΔE (kcal/mol)", 0)
        yield Plot("dde", "Error in conformer energies", dde)

    def run_details(self, summary: RunSummary) -> Body:
        return {"errors_by_kind": list(map(vars, summary.derived(error_groups)))}

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        drift = assessment.part(Drift)
        if drift.tfd is not None:
            yield f"TFD {number(drift.tfd, 3)}"
        if drift.dde_kcal is not None:
            yield f"ΔΔE {number(drift.dde_kcal, 2, '+')}"

    def notices(self, group: Group) -> Iterator[Notice]:
        def most(count: Count) -> int:
            return max(summary.count(count) for summary in group.runs)

        if n := most(metrics.N_DDE_ALONE):
            yield notice("no-dde", case="alone", n=n)
        if n := most(metrics.N_DDE_NO_ENERGY):
            yield notice("no-dde", case="energy", n=n)
        if n := most(metrics.N_WITHOUT_TFD):
            yield notice("no-tfd", n=n)
        if len({summary.count(metrics.N_COVERED) for summary in group.runs}) > 1:
            yield notice("conformers-differ")
        yield notice("minima-legend")

    def conformer_notices(self, assessment: Assessment) -> Iterable[Notice]:
        return [notice("merged")] if assessment.part(Drift).merged else []
