"""How runs that relax are shown."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from optbench.notices import Notice, notice
from optbench.tables import Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Figure, Metric
from optbench.tasks.relaxation import metrics, nonconvergence, tables
from optbench.tasks.summary import Group, RunSummary
from optbench.tasks.view import View
from optbench.units import KCAL_PER_MOL
from optbench.wording import counted

if TYPE_CHECKING:
    from optbench.tasks.plotting import Plot


_LEGEND = {
    metrics.PCT_T: "pct", metrics.PCT_SUCCESS: "success", metrics.ENERGY_DROP: "drop",
    metrics.PCT_DIV: "diverged", metrics.RMSD: "rmsd",
}  # fmt: skip


class RelaxationView(View):
    """Shows the paper's metrics, or else the energy drop where the set has no references."""

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        if not tables.has_references(group):
            return [metrics.ENERGY_DROP, metrics.PCT_DIV]
        return [metrics.PCT_T, metrics.PCT_SUCCESS, metrics.PCT_DIV, metrics.RESIDUAL, metrics.RMSD]

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        cost = [metrics.FORCE_CALLS] if tables.compares_optimizers(group) else []
        if not tables.has_references(group):
            return [metrics.PCT_DIV, metrics.ENERGY_DROP, metrics.RMSD, *cost]
        first = [metrics.PCT_SUCCESS, metrics.PCT_DIV, metrics.PCT_T]
        return [*first, metrics.ENERGY_DROP, metrics.RMSD, *cost]

    def compared(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        quality = super().compared(group, earlier)
        return [*quality, metrics.FORCE_CALLS] if tables.compares_optimizers(group) else quality

    def tables(self, group: Group) -> Iterable[Table]:
        return tables.cost(group), nonconvergence.table(group), tables.along_the_way(group)

    def plots(self, group: Group) -> Iterable[Plot]:
        from optbench.tasks.relaxation.plots import plots

        return plots(group)

    def page_columns(self, group: Group) -> Iterator[Figure]:
        shown = {
            metrics.EACH_RESIDUAL: metrics.RESIDUAL in group.headline,
            metrics.EACH_PCT: metrics.PCT_T in group.headline,
            metrics.EACH_DROP: metrics.ENERGY_DROP in group.headline,
            metrics.EACH_RMSD: any(each.value(metrics.RMSD) is not None for each in group.runs),
            metrics.EACH_STEPS: True,
        }
        return (figure for figure, wanted in shown.items() if wanted)

    def notices(self, group: Group) -> Iterator[Notice]:
        near = defaultdict(list)
        for each in group.runs:
            if each.run.oracle and (count := each.count(metrics.N_NEAR_THRESHOLD)):
                near[each.run.oracle.error / KCAL_PER_MOL].append(f"{count:,} for {each.label}")
        for error, runs in near.items():
            yield notice("near-threshold", error=error, runs="; ".join(runs))
        if group.task is self.task:
            yield from _what_is_lacking(group)
            descending = nonconvergence.COUNTS["descending"]
            if labels := [e.label for e in group.runs if 2 * e.count(descending) > len(e)]:
                yield notice("mostly-unconverged", labels=labels)
        for metric in filter(_LEGEND.__contains__, group.headline):
            yield notice("relaxation-legend", case=_LEGEND[metric])

    def conformer_notices(self, assessment: Assessment) -> Iterator[Notice]:
        figures, outcome = assessment.part(metrics.RelaxationFigures), assessment.outcome
        relaxation, change = outcome.relaxation, outcome.conformer.reference_changed
        cases = {
            "reference": change,
            "bonds": relaxation and relaxation.bonds_changed,
            "stereochemistry": relaxation and relaxation.stereo_changed,
            "rmsd": relaxation and relaxation.rmsd_cut_short,
            "threshold": figures.near_threshold,
            "minimum": figures.starts_at_minimum and not outcome.conformer.is_minimum,
            "unmoved": metrics.N_NOT_MOVED.test(assessment),
        }
        for case in filter(cases.get, cases):
            yield notice("relaxation-remark", case=case, change=change)
        yield from nonconvergence.conformer_notices(assessment)

    def check_notices(self, baseline: RunSummary, new: RunSummary) -> Iterator[Notice]:
        from optbench.tasks.relaxation.reuse import reusable_score

        ends = [outcome.relaxation for outcome in new.run.outcomes]
        kept = sum(score is not None for score in map(reusable_score, baseline.run.outcomes, ends))
        moved = sum(bool(end and end.failure is None) for end in ends) - kept
        oracle = new.run.oracle and new.run.oracle.engine
        case = "none" if oracle is None else "some" if moved else "all"
        yield notice("scores-reused", case=case, kept=kept, n=len(new), moved=moved, oracle=oracle)
        yield from new.notice_of("raised", metrics.N_RAISED)

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        figures, end = assessment.part(metrics.RelaxationFigures), assessment.outcome.relaxation
        if figures.residual_kcal is not None:
            yield f"{number(figures.residual_kcal, 2, '+')} kcal/mol"
        elif figures.energy_drop_kcal is not None:
            yield f"drop {number(figures.energy_drop_kcal, 2)} kcal/mol"
        if figures.rmsd is not None:
            yield f"{number(figures.rmsd, 2)} Å"
        if with_cost and end:
            yield f"{counted(end.steps, 'step')}, {counted(end.force_calls, 'call')}"


def _what_is_lacking(group: Group) -> Iterator[Notice]:
    """Yield what a set of starts lacks for some of the metrics."""
    first = group.runs[0].run
    conformers = [outcome.conformer for outcome in first.outcomes]
    if any(summary.run.oracle is None for summary in group.runs):
        yield notice("unscored")
    known = [smiles for smiles, _ in {(c.smiles, c.molecule) for c in conformers} if smiles]
    if len(known) > 1.2 * len(set(known)):
        yield notice("names-repeat-molecules", names=len(known), molecules=len(set(known)))
    if lacking := sum(conformer.optimal_energy is None for conformer in conformers):
        case = "strain" if first.strain else ""
        yield notice("no-references", lacking=lacking, n=len(conformers), case=case)
    elif all(conformer.optimal_positions is None for conformer in conformers):
        yield notice("no-reference-geometries")
