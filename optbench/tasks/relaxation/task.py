"""The task `relaxation`. What needs workers or RDKit is imported when it is used."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from optbench.conformer import ConformerSet, Floats
from optbench.datasets.options import SetRequest
from optbench.errors import InputError
from optbench.notices import Notice, notice
from optbench.records import OracleInfo, Outcome, Run
from optbench.runs.plan import Plan, RunContext, Work
from optbench.store.migrations import may_have_stalled
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, required
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.declarations import Tolerances
from optbench.tasks.relaxation import metrics
from optbench.tasks.relaxation.results import KIND, Relaxations, Scores
from optbench.tasks.sample import AssessedRun


class RelaxationTask(Task):
    """Relaxes each start under the protocol, and scores its end against the set's reference."""

    name = "relaxation"
    declared = metrics.DECLARED
    calculator_results = KIND
    gates_without_oracle = False
    has_other_levels = True

    def read_set(self, request: SetRequest) -> ConformerSet:
        from optbench.datasets.load import load_set

        text, paths, limit, options, _ = request
        return load_set(text, trajectories=paths, limit=limit, options=options, minima=False)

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

    def notices(self, summary: AssessedRun) -> Iterator[Notice]:
        run, label = summary.run, summary.label
        conformers = (outcome.conformer for outcome in run.outcomes)
        if names := [
            f"{c.id} (other {c.reference_changed})" for c in conformers if c.reference_changed
        ]:
            yield notice("reference-changed", names=names)
        cause = "fmax" if run.protocol.steps else "steps"
        yield from summary.notice_of("not-moved", metrics.N_NOT_MOVED, case=cause)
        yield from perhaps_stalled(summary)
        if run.task == self.name:
            if run.oracle is None:  # no pct_div shows them
                yield from summary.notice_of("failures-left-out", metrics.N_FAILED)
            yield from below_reference(summary, "below-reference")
            yield from summary.notice_of("started-at-minimum", metrics.N_PCT_UNDEFINED)
        scored = summary.count(metrics.N_SCORED)
        if run.precision is not None and scored < len(summary):
            yield notice(
                "sampled", label=label, scored=scored, n=len(summary), points=run.precision
            )
        yield from summary.notice_of("bonds-changed", metrics.N_BONDS_CHANGED)
        yield from summary.notice_of("broken-geometry", metrics.N_BROKEN)
        yield from summary.notice_of("stereochemistry-changed", metrics.N_STEREO_CHANGED)
        yield from summary.notice_of("raised", metrics.N_RAISED)
        yield from summary.notice_of("baseline-holds-raised", metrics.N_RAISED)
        yield from summary.notice_of("rmsd-upper-bound", metrics.N_RMSD_CUT_SHORT)

    def tolerances(self, baseline: AssessedRun, earlier: Tolerances) -> Tolerances:
        rules = super().tolerances(baseline, earlier)
        if not baseline.count(metrics.N_WITHOUT_REFERENCE):
            del rules[metrics.ENERGY_DROP]  # it would repeat the residual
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


def perhaps_stalled(summary: AssessedRun) -> Iterator[Notice]:
    """Warn of stored failures that may be the optimizer's division by zero at a minimum."""
    if ids := [o.conformer.id for o in summary.run.outcomes if may_have_stalled(o.relaxation)]:
        yield notice("perhaps-stalled", label=summary.label, ids=ids)


def below_reference(summary: AssessedRun, code: str) -> Iterator[Notice]:
    """Warn of references that the calculator's own geometries show to be no minima."""
    judged = (each.part(metrics.RelaxationFigures) for each in summary.assessments)
    depth = max((-(d.residual_kcal or 0) for d in judged if d.below_reference), default=0)
    level = summary.run.data.level
    return summary.notice_of(code, metrics.N_BELOW_REFERENCE, depth=depth, level=level)


RELAXATION = RelaxationTask()
