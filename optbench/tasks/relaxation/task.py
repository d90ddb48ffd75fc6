"""The task `relaxation`. What needs workers, RDKit or Matplotlib is imported when it is used."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import ConformerSet, Floats
from optbench.errors import InputError
from optbench.records import OracleInfo, Outcome, Run
from optbench.runs.plan import Plan, Work
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, required
from optbench.tables import Table
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import SetRequest, Task
from optbench.tasks.declarations import Count, Figure, Metric
from optbench.tasks.relaxation import metrics, nonconvergence, tables, warnings
from optbench.tasks.relaxation.results import KIND, Relaxations, Scores
from optbench.tasks.summary import Group, RunSummary
from optbench.wording import counted

if TYPE_CHECKING:
    from optbench.runs.context import RunContext
    from optbench.tasks.plotting import Plot


class RelaxationTask(Task):
    """Relaxes each start under the protocol, and scores its end against the set's reference."""

    name = "relaxation"
    declared = metrics.DECLARED
    calculator_results = KIND
    gates_without_oracle = False
    has_other_levels = True

    def read_set(self, request: SetRequest) -> ConformerSet:
        from optbench.datasets.load import load_set

        return load_set(
            request.text,
            trajectories=request.trajectories,
            limit=request.limit,
            options=request.options,
            minima=False,
        )

    def check(self, plan: Plan) -> None:
        conformers = plan.data.conformers
        lacking = any(conformer.optimal_energy is None for conformer in conformers) or all(
            conformer.reference_changed for conformer in conformers
        )
        if plan.precision is not None and lacking:
            raise InputError(
                "--precision needs pct_success, and so E_opt for every conformer. Drop it, or "
                "compute references with `optbench dataset build`."
            )

    def results(self, run: RunStore) -> Sequence[StageResults]:
        return Relaxations(run), Scores(run)

    def begin(self, context: RunContext) -> Work | None:
        from optbench.tasks.relaxation.stages import RelaxAndScore

        # A task that builds on this one runs these stages itself, with what it measures.
        return RelaxAndScore(context, None) if context.plan.task is self else None

    def successes(self, outcomes: Sequence[Outcome], oracle: OracleInfo) -> Floats:
        return np.array([metrics.judge(o, oracle.error).success for o in outcomes], np.float64)

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        metrics.assess(run, assessments)

    def at_step(self, outcome: Outcome, step: int) -> Outcome:
        relaxation, score = outcome.relaxation, outcome.step_scores.get(step)
        raised = score and relaxation and relaxation.raised and step not in relaxation.snapshots
        return replace(outcome, relaxation=relaxation if raised else None, score=score)

    def progress(self, summary: RunSummary, earlier: str) -> str:
        return warnings.progress(summary)

    def warnings(self, summary: RunSummary) -> Iterator[str]:
        yield from warnings.changed_references(summary)
        yield from warnings.not_moved(summary)
        yield from warnings.perhaps_stalled(summary)
        if summary.task is self:
            yield from warnings.left_out(summary) if summary.run.oracle is None else ()
            yield from warnings.below_reference(summary, "Some references are not minima")

    def remarks(self, summary: RunSummary) -> Iterator[str]:
        yield from warnings.remarks(summary)
        if summary.task is self and (number := summary.count(metrics.N_PCT_UNDEFINED)):
            yield f"{counted(number, 'conformer')} started at the minimum, left out of pct_T"

    def notes(self, group: Group) -> Iterator[str]:
        yield from warnings.near_threshold(group)
        if group.task is self:
            yield from warnings.what_is_lacking(group)

    def own_level_advice(self, group: Group, level: str) -> str:
        return "`--level own` scores at its own."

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

    def hints(self, group: Group) -> Iterator[str]:
        if metrics.PCT_SUCCESS in group.headline:
            yield "Success is a residual under 1 kcal/mol, as a share of all conformers."
        if group.task is self:
            yield "Means and distributions leave out those that diverged."

    def conformer_remarks(self, assessment: Assessment) -> Iterable[str]:
        yield from warnings.conformer_remarks(assessment)
        yield from nonconvergence.conformer_remarks(assessment)

    def end_positions(self, outcome: Outcome) -> Floats | None:
        return outcome.relaxation.positions if outcome.relaxation else None

    def tolerances(
        self, baseline: RunSummary, earlier: dict[Metric | Count, float], given: Iterable[str]
    ) -> dict[Metric | Count, float]:
        rules = super().tolerances(baseline, earlier, given)
        if not baseline.count(metrics.N_WITHOUT_REFERENCE):
            del rules[metrics.ENERGY_DROP]  # it would repeat the residual
        if metrics.PCT_DIV.name in given:
            del rules[metrics.N_FAILED]  # the user has said how many may fail
        return rules

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        from optbench.tasks.relaxation import baseline

        entry["terminal"] = baseline.terminal_of(outcome)

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        from optbench.chem.references import with_reference_change
        from optbench.tasks.relaxation import baseline

        outcome = replace(outcome, conformer=with_reference_change(outcome.conformer))
        return baseline.with_terminal(outcome, required(entry, "terminal", Body), run, version)

    def for_next_baseline(self, old: Outcome, new: Outcome) -> Outcome:
        from optbench.tasks.relaxation import baseline

        return baseline.with_scored_geometry(old, new)

    def baseline_warnings(self, summary: RunSummary) -> Iterator[str]:
        if raised := summary.count(metrics.N_RAISED):
            yield (
                f"the baseline holds {counted(raised, 'conformer')} on which outside code raised "
                "an error, as diverged. Mend the cause, run again, and write it again."
            )

    def check_notes(self, baseline: RunSummary, new: RunSummary) -> Iterable[str]:
        from optbench.tasks.relaxation.baseline import check_notes

        return check_notes(baseline, new)

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterable[str]:
        from optbench.tasks.relaxation import baseline

        return baseline.brief(assessment, with_cost=with_cost)


RELAXATION = RelaxationTask()
