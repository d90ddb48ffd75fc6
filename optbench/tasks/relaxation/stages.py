"""Relaxing and scoring together: in turn on one pool, or at once where each has its own."""

from __future__ import annotations

from optbench.records import Run
from optbench.runs.plan import RunContext
from optbench.tasks.relaxation.jobs import MeasureEnd
from optbench.tasks.relaxation.relaxing import Relaxing
from optbench.tasks.relaxation.results import Relaxations
from optbench.tasks.relaxation.scoring import Scoring


class RelaxAndScore:
    """Does whatever some conformers still lack of their relaxation and their scores."""

    def __init__(self, context: RunContext, measure_more: MeasureEnd | None) -> None:
        self._context, oracle = context, context.run.oracle
        self._relaxing = Relaxing(context, measure_more) if context.calculator.spec else None
        self._scoring = Scoring(context, oracle) if context.plan.oracle and oracle else None

    def __call__(self, keys: list[str], total: int) -> None:
        relaxing, scoring, baseline = self._relaxing, self._scoring, self._context.plan.baseline
        if scoring and baseline:
            _run_stages(relaxing, None, keys, total)
            self._reuse_scores(scoring, baseline)
            relaxing = None
        _run_stages(relaxing, scoring, keys, total)

    def _reuse_scores(self, scoring: Scoring, baseline: Run) -> None:
        """Take a baseline's score for each conformer that ends where it did."""
        from optbench.tasks.relaxation.reuse import reusable_score

        relaxations = self._context.run.results(Relaxations).records
        for stored in baseline.outcomes:
            if relaxation := relaxations.get(stored.conformer.id):
                scoring.take_known(stored.conformer.id, reusable_score(stored, relaxation))
        scoring.commit()


def _run_stages(
    relaxing: Relaxing | None, scoring: Scoring | None, keys: list[str], total: int
) -> None:
    to_relax = relaxing.wanted(keys) if relaxing else []
    to_score = [key for key in keys if scoring.steps_wanted(key)] if scoring else []
    if not to_score:
        scoring = None
    if scoring:
        scoring.prepare()
    if relaxing and to_relax:
        relaxing.begin(to_relax, total)
    beside = [scoring] if scoring and relaxing and scoring.pool is not relaxing.pool else []
    if relaxing:
        for stage in beside:
            stage.begin(to_score, total)
            relaxing.on_relaxed = stage.queue
        relaxing.finish(*beside)
        relaxing.release_held()
    if scoring:
        if not beside:
            scoring.begin(to_score, total)
        scoring.finish()
