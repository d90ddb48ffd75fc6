"""The task `torsions`. It builds on `energies`, with each frame relaxed before it is compared."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from optbench.conformer import ConformerSet
from optbench.datasets.options import SetRequest
from optbench.errors import InputError
from optbench.notices import Notice
from optbench.records import Outcome, Run
from optbench.runs.plan import Plan, RunContext, Work
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, required
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Tolerances
from optbench.tasks.energies import metrics as energies
from optbench.tasks.energies.task import ENERGIES, GroupedFramesTask
from optbench.tasks.minima.task import CONVERGED_TOLERANCE, stopped_early, with_geometry_level
from optbench.tasks.relaxation.results import Relaxations
from optbench.tasks.relaxation.task import perhaps_stalled
from optbench.tasks.sample import AssessedRun
from optbench.tasks.torsions import checks, metrics


class HeldRelaxations(Relaxations):
    """Where the calculator took each frame. That is also the result of the run's main task."""

    def added_to(self, outcome: Outcome) -> Outcome | None:
        relaxed = super().added_to(outcome)
        return relaxed and relaxed.with_result(self.run.task, relaxed.relaxation)


class TorsionsTask(GroupedFramesTask):
    """Relaxes each frame of a scan with its dihedral held, and compares the profiles."""

    name = "torsions"
    builds_on = ENERGIES
    declared = metrics.DECLARED
    needs_scans = escapes_saddles = True

    def read_set(self, request: SetRequest) -> ConformerSet:
        return with_geometry_level(super().read_set(request), request, self.name)

    def check(self, plan: Plan) -> None:
        if plan.protocol.score_at:
            raise InputError("--task torsions compares only the last steps. Drop --score-at.")

    def results(self, run: RunStore) -> Sequence[StageResults]:
        return [HeldRelaxations(run)]

    def begin(self, context: RunContext) -> Work | None:
        from optbench.tasks.torsions.stages import HeldRelaxing

        return HeldRelaxing(context, None) if context.calculator.spec else None

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        for each in assessments:
            if (end := each.outcome.relaxation) and end.failure is None:
                each.add(end)

    def notices(self, summary: AssessedRun) -> Iterator[Notice]:
        yield from stopped_early(summary)
        if 2 * summary.count(metrics.N_NOT_MOVED) > summary.count(energies.N_COVERED):
            case = "fmax" if summary.run.protocol.steps else "steps"
            yield from summary.notice_of("frames-not-relaxed", metrics.N_NOT_MOVED, case=case)
        yield from checks.unchecked_dihedrals(summary)
        yield from checks.spikes(summary)
        yield from perhaps_stalled(summary)

    def tolerances(self, baseline: AssessedRun, earlier: Tolerances) -> Tolerances:
        rules = super().tolerances(baseline, earlier)
        return rules | {metrics.PCT_CONVERGED: CONVERGED_TOLERANCE}

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        from optbench.tasks.relaxation.baseline import terminal_of

        assert outcome.relaxation is not None
        entry["terminal"] = terminal_of(outcome) | {"own_energy": outcome.relaxation.energy}

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        from optbench.tasks.relaxation.baseline import with_terminal

        for key in ("scan", "dihedral"):
            required(entry, key, str)
        terminal = required(entry, "terminal", Body)
        outcome = with_terminal(outcome, terminal, run, version)
        assert outcome.relaxation is not None
        energy = required(terminal, "own_energy", None if outcome.relaxation.failure else float)
        relaxation = replace(outcome.relaxation, energy=energy)
        return replace(outcome, relaxation=relaxation).with_result(self.name, relaxation)


TORSIONS = TorsionsTask()
