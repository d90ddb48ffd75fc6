"""How runs on relative energies are shown."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from optbench.datasets.group_keys import (
    dihedrals_of,
    group_of,
)
from optbench.notices import Notice, notice
from optbench.store.schema import Body
from optbench.tables import Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Metric
from optbench.tasks.energies import metrics, tables
from optbench.tasks.energies.breakdown import by_bond, by_charge, by_group
from optbench.tasks.energies.metrics import FrameErrors
from optbench.tasks.sample import Sample
from optbench.tasks.summary import Group, RunSummary
from optbench.tasks.view import Profile, View

if TYPE_CHECKING:
    from optbench.tasks.plotting import Plot


class EnergiesView(View):
    """Leads with the MAE, and with the two figures that the field gives for scans or conformers."""

    failures_title = "Frames that are not covered"
    deciding = (metrics.MAE,)

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [metrics.MAE, metrics.RMSE, *tables.usual_metrics(group), metrics.PCT_COVERED]

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [metrics.MAE, metrics.PCT_COVERED]

    def tables(self, group: Group) -> Iterable[Table]:
        yield tables.worst_and_cost(group)
        own = tables.charges, tables.bonds, tables.other_figures, tables.worst_molecules
        yield from (table(group) for table in own)

    def plots(self, group: Group) -> Iterable[Plot]:
        from optbench.tasks.energies.plots import plots

        return plots(group)

    def profiles(self, group: Group) -> Iterable[Profile]:
        from optbench.tasks.energies.plots import profiles

        return profiles(group)

    def run_details(self, summary: RunSummary) -> Body:
        if self.task not in summary.tasks:
            return {"by_charge": {}, "by_bond": {}, "groups": []}
        return {
            "by_charge": {k: _figures(part) for k, part in summary.derived(by_charge).items()},
            "by_bond": {k: _figures(part) for k, part in summary.derived(by_bond).items()},
            "groups": list(map(vars, summary.derived(by_group))),
        }

    def conformer_details(self, assessment: Assessment) -> Body:
        conformer = assessment.outcome.conformer
        is_scan, name = group_of(conformer)
        if not (is_scan and FrameErrors in assessment.parts):
            return {"scan": None, "dihedral": None, "dihedrals": []}
        dihedrals = dihedrals_of(conformer)
        return {"scan": name, "dihedral": next(iter(dihedrals), None), "dihedrals": dihedrals}

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        frame = assessment.part(FrameErrors)
        if frame.error_kcal is not None:
            yield f"error {number(frame.error_kcal, 2, '+')} kcal/mol"
        yield from self.conformer_notices(assessment)
        if frame.barrier_error_kcal is not None:
            yield f"barrier {number(frame.barrier_error_kcal, 2, '+')}"
        if frame.r2 is not None:
            yield f"R² {number(frame.r2, 2)}"

    def notices(self, group: Group) -> Iterator[Notice]:
        yield from group.runs[0].notice_of("frames-alone", metrics.N_ALONE)
        if len({tuple(summary.counted(metrics.N_RELATIVE)) for summary in group.runs}) > 1:
            yield notice("frames-differ")
        yield notice("energies-legend", case="scans" if tables.has_scans(group) else "molecules")
        if metrics.RMSE_OWN_ZERO in group.headline:
            yield notice("energies-legend", case="own-zero")

    def conformer_notices(self, assessment: Assessment) -> Iterator[Notice]:
        frame = assessment.part(FrameErrors)
        if frame.is_alone or frame.lacks_zero:
            yield notice("frame-without-error", case="alone" if frame.is_alone else "lacks-zero")
        elif frame.relative_kcal is not None and frame.error_kcal is None:
            yield notice("frame-without-error", case="zero")


def _figures(sample: Sample) -> Body:
    shown = [metric for metric in metrics.DECLARED.metrics if not metric.is_cost]
    return {
        "n": len(sample),
        **{metric.name: sample.value(metric) for metric in shown},
        "intervals": {metric.name: sample.interval(metric) for metric in shown},
    }
