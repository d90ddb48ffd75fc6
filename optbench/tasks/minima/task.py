"""The task `minima`. It builds on `relaxation`, with each start as its own reference."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

from optbench.conformer import ConformerSet
from optbench.datasets.set_warnings import NOT_MINIMA, check_totals
from optbench.records import Outcome, Run
from optbench.runs.plan import Plan, Work
from optbench.store.schema import Body
from optbench.tables import Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import SetRequest, Task
from optbench.tasks.declarations import Count, Metric
from optbench.tasks.minima import metrics, tables, warnings
from optbench.tasks.minima.by_kind import error_groups
from optbench.tasks.minima.conformer_energies import compare_conformers
from optbench.tasks.minima.metrics import Drift
from optbench.tasks.relaxation import metrics as relaxation
from optbench.tasks.relaxation.metrics import CLEARLY_LOWER_KCAL, RelaxationFigures
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.relaxation.warnings import left_out
from optbench.tasks.summary import Group, RunSummary

if TYPE_CHECKING:
    from optbench.runs.context import RunContext
    from optbench.tasks.plotting import Plot

CONVERGED_TOLERANCE = 25.0  # points; a relaxation that stops early seems to drift less


class MinimaTask(Task):
    """Relaxes from each DFT minimum, and measures the drift in geometry and conformer energies."""

    name = "minima"
    builds_on = RELAXATION
    declared = metrics.DECLARED
    failures_title = "Failed or changed conformers"
    shard_warning = (
        "A shard has only some of a molecule's conformers. Take ΔΔE from `optbench report`."
    )

    def read_set(self, request: SetRequest) -> ConformerSet:
        from optbench.datasets.load import load_set

        return load_set(
            request.text,
            trajectories=request.trajectories,
            limit=request.limit,
            options=request.options,
            minima=True,
        )

    def check(self, plan: Plan) -> None:
        if plan.oracle is not None:
            check_totals(plan.data.warnings)

    def begin(self, context: RunContext) -> Work:
        from optbench.tasks.minima.jobs import measure_drift
        from optbench.tasks.relaxation.stages import RelaxAndScore

        return RelaxAndScore(context, measure_drift)

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        drifts = list(map(_assess_alone, assessments))
        compare_conformers([each.outcome for each in assessments], drifts)
        # One relaxation may find a lower conformer, but not half of all that start at minima.
        scored = [
            d for a in assessments if (d := a.part(RelaxationFigures)).residual_kcal is not None
        ]
        lower = [d for d in scored if (d.residual_kcal or 0) < -CLEARLY_LOWER_KCAL]
        if 2 * len(lower) >= len(scored):
            for figures in lower:
                figures.below_reference = True

    def progress(self, summary: RunSummary, earlier: str) -> str:
        return earlier

    def warnings(self, summary: RunSummary) -> Iterator[str]:
        yield from warnings.stopped_early(summary)
        yield from left_out(summary)
        yield from warnings.not_minima(summary)

    def objections(self, summary: RunSummary) -> Iterable[str]:
        return (text for text in summary.warnings if text.startswith(NOT_MINIMA))

    def remarks(self, summary: RunSummary) -> Iterable[str]:
        return warnings.remarks(summary)

    def notes(self, group: Group) -> Iterable[str]:
        return warnings.notes(group)

    def own_level_advice(self, group: Group, level: str) -> str:
        return f"`optbench dataset build --level {shlex.quote(level)}` finds its own minima."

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

    def run_keys(self, run: Run) -> Body:
        return {"minima": run.task == self.name}

    def run_details(self, summary: RunSummary) -> Body:
        return {"errors_by_kind": list(map(vars, summary.derived(error_groups)))}

    def hints(self, group: Group) -> Iterator[str]:
        yield "Each relaxation starts at a DFT minimum."
        yield "A conformer is covered if it ends as the same molecule."

    def conformer_remarks(self, assessment: Assessment) -> Iterable[str]:
        return ["fell into another conformer"] if assessment.part(Drift).merged else []

    def tolerances(
        self, baseline: RunSummary, earlier: dict[Metric | Count, float], given: Iterable[str]
    ) -> dict[Metric | Count, float]:
        rules = super().tolerances(baseline, earlier, given)
        rules.pop(relaxation.ENERGY_DROP, None)
        if metrics.PCT_COVERED.name in given:
            rules.pop(relaxation.N_FAILED, None)  # the user has said how many may fail
        return rules | {relaxation.PCT_CONVERGED: CONVERGED_TOLERANCE}

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        from optbench.tasks.minima.baseline import drift_keys

        entry["terminal"] |= drift_keys(outcome)

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        from optbench.tasks.minima.baseline import with_drift

        return with_drift(outcome, entry["terminal"])

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        drift = assessment.part(Drift)
        if drift.tfd is not None:
            yield f"TFD {number(drift.tfd, 3)}"
        if drift.dde_kcal is not None:
            yield f"ΔΔE {number(drift.dde_kcal, 2, '+')}"


def _assess_alone(assessment: Assessment) -> Drift:
    """Add what one conformer's own relaxation shows, and return that."""
    end, figures = assessment.outcome.relaxation, assessment.part(RelaxationFigures)
    drift = Drift() if end is None else metrics.drift_of(end)
    drift.has_large_forces = metrics.has_large_forces(assessment.outcome.conformer)
    assessment.add(drift)
    if end is None:
        return drift
    figures.rmsd_counts = end.failure is None
    if not drift.covered and assessment.reason is None:
        what = "bonds" if end.bonds_changed else "stereochemistry"
        assessment.reason = f"it ended with other {what}"
    if not (drift.covered or figures.diverged):
        assessment.status = "changed"
    elif figures.diverged is None:
        assessment.status = "relaxed"
    return drift


MINIMA = MinimaTask()
