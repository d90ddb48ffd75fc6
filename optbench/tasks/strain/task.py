"""The task `strain`, which `--strain` adds to a run that relaxes and has an oracle."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from optbench.errors import InputError
from optbench.notices import Notice, notice
from optbench.records import STRAIN_MODES, Outcome, Run, Strain
from optbench.runs.plan import Plan, RunContext, Work
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, decode_whole, encode, required
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.sample import AssessedRun
from optbench.tasks.strain import metrics
from optbench.tasks.strain.results import Strains


class StrainTask(Task):
    """Relaxes each terminal geometry with the oracle, and shares the energy among its terms."""

    name = "strain"
    is_added = True
    builds_on = RELAXATION
    choices = STRAIN_MODES
    declared = metrics.DECLARED

    def check(self, plan: Plan) -> None:
        mode = plan.added.get(self.name)
        if mode not in (None, *self.choices):
            raise InputError(f"`strain` is {' or '.join(self.choices)}, not {mode!r}.")
        if mode and plan.oracle is None:
            raise InputError(
                "--strain needs an oracle's gradients: drop --oracle none, or add the strain later "
                "with `optbench score --strain`."
            )

    def results(self, run: RunStore) -> Sequence[StageResults]:
        return [Strains(run, self.name, Strain, is_added=True, needs_oracle=True)]

    def begin(self, context: RunContext) -> Work | None:
        plan, run = context.plan, context.run
        if plan.oracle and run.oracle and run.results(Strains).ask_for(plan.added.get(self.name)):
            from optbench.tasks.strain.stages import MeasuringStrain

            return MeasuringStrain(context, run.oracle)
        return None

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        metrics.assess(assessments)

    def notices(self, summary: AssessedRun) -> Iterator[Notice]:
        strains = (outcome.strain for outcome in summary.run.outcomes)
        if any(strain and strain.gradients and not strain.saddle_checked for strain in strains):
            yield notice("strain-outdated", label=summary.label)
        mode = summary.run.strain
        yield from summary.notice_of("strain-lower-bound", metrics.N_LOWER_BOUND, case=mode)
        yield from summary.notice_of("strain-failed", metrics.N_FAILED)
        yield from summary.notice_of("strain-bonds-changed", metrics.N_BONDS_CHANGED)

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        assert outcome.strain is not None
        entry["terminal"]["strain"] = encode(replace(outcome.strain, terms=()))
        del entry["terminal"]["strain"]["terms"]

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        if run.oracle is None:
            raise ValueError("`strain` has no oracle")
        lacking = {"bonds_changed": False, "saddle_checked": False} if version < 4 else {}
        body = required(entry["terminal"], "strain", Body)
        return replace(outcome, strain=decode_whole(Strain, body, terms=(), **lacking))


STRAIN = StrainTask()
