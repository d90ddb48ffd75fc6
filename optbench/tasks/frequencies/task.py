"""The task `frequencies`, which `--frequencies` adds to a run that relaxes freely."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from optbench.errors import InputError
from optbench.notices import Notice, notice
from optbench.progress import tell
from optbench.records import Outcome, Run
from optbench.runs.plan import Plan, RunContext, Work
from optbench.store.schema import Body
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.frequencies import metrics
from optbench.tasks.frequencies.metrics import FrequencyFigures
from optbench.tasks.frequencies.results import Frequencies
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.sample import AssessedRun


class FrequenciesTask(Task):
    """Takes the calculator's own Jacobian at each terminal geometry."""

    name = metrics.NAME
    is_added = True
    builds_on = RELAXATION
    declared = metrics.DECLARED
    result_type = Frequencies

    def check(self, plan: Plan) -> None:
        if (option := plan.added.get(self.name)) not in (None, False, True):
            raise InputError(f"`frequencies` is True or False, not {option!r}.")

    def begin(self, context: RunContext) -> Work | None:
        run, results = context.run, context.run.results_of(self)
        if not results.ask_for(bool(context.plan.added.get(self.name))):
            return None
        if context.calculator.spec is None:
            if not all(key in results.records for key in run.sample):
                tell(notice("frequencies-need-calculator", label=run.calculator.name))
            return None
        from optbench.tasks.frequencies.stages import ComputingFrequencies

        return ComputingFrequencies(context, results)

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        metrics.assess(assessments)

    def notices(self, summary: AssessedRun) -> Iterator[Notice]:
        lacking = metrics.N_WITHOUT_FREQUENCIES
        if first := next(filter(lacking.test, summary.in_set_order), None):
            reason = first.part(FrequencyFigures).frequencies.failure
            yield from summary.notice_of("no-frequencies", lacking, reason=reason)
        yield from summary.notice_of("saddle-points", metrics.N_SADDLE)

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        """Keep only the lowest of the frequencies, which is all that the metrics need."""
        found: Frequencies = outcome.result(self.name)
        kept = replace(found, wavenumbers=found.wavenumbers[:1])
        super().to_baseline(outcome.with_result(self.name, kept), entry)


FREQUENCIES = FrequenciesTask()
