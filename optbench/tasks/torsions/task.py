"""The task `torsions`. It builds on `energies`, with each frame relaxed before it is compared."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from optbench.conformer import Floats
from optbench.errors import InputError
from optbench.records import Outcome, Run
from optbench.runs.plan import Plan, Work
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, required
from optbench.tables import Cell, Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Count, Metric
from optbench.tasks.energies import metrics as energies
from optbench.tasks.energies.task import ENERGIES, GroupedFramesTask
from optbench.tasks.minima.task import CONVERGED_TOLERANCE
from optbench.tasks.minima.warnings import stopped_early
from optbench.tasks.relaxation.tables import compares_optimizers
from optbench.tasks.relaxation.warnings import perhaps_stalled
from optbench.tasks.summary import Group, RunSummary, headings
from optbench.tasks.torsions import metrics, warnings
from optbench.tasks.torsions.results import HeldRelaxations

if TYPE_CHECKING:
    from optbench.runs.context import RunContext
    from optbench.tasks.plotting import Plot


class TorsionsTask(GroupedFramesTask):
    """Relaxes each frame of a scan with its dihedral held, and compares the profiles."""

    name = "torsions"
    builds_on = ENERGIES
    declared = metrics.DECLARED
    needs_scans = True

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

    def progress(self, summary: RunSummary, earlier: str) -> str:
        return earlier

    def warnings(self, summary: RunSummary) -> Iterator[str]:
        yield from stopped_early(summary)
        yield from warnings.not_moved(summary)
        yield from warnings.unchecked_dihedrals(summary)
        yield from warnings.spikes(summary)
        yield from perhaps_stalled(summary)

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [metrics.RMSD if each is energies.RMSE_OWN_ZERO else each for each in earlier]

    def compared(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [
            *earlier,
            metrics.RMSD,
            *([metrics.FORCE_CALLS] if compares_optimizers(group) else []),
        ]

    def tables(self, group: Group) -> Iterator[Table]:
        shown = metrics.PCT_CONVERGED, metrics.STEPS, metrics.FORCE_CALLS
        rows = [[Cell(summary.label), *summary.cells(shown)] for summary in group.runs]
        yield Table("The relaxations", [("calculator", ""), *headings(shown)], rows)

    def plots(self, group: Group) -> Iterator[Plot]:
        from optbench.tasks.plotting import Plot, distribution

        yield Plot("rmsd", "RMSD from the frame", distribution(metrics.RMSD.term, "RMSD (Å)"))

    def hints(self, group: Group) -> Iterator[str]:
        yield "Each frame is first relaxed with its dihedral held."

    def end_positions(self, outcome: Outcome) -> Floats | None:
        return outcome.relaxation.positions if outcome.relaxation else None

    def tolerances(
        self, baseline: RunSummary, earlier: dict[Metric | Count, float], given: Iterable[str]
    ) -> dict[Metric | Count, float]:
        rules = super().tolerances(baseline, earlier, given)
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

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        if (rmsd := metrics.RMSD.term(assessment)) is not None:
            yield f"{number(rmsd, 2)} Å"
        if with_cost and (end := assessment.outcome.relaxation):
            yield f"{end.steps:,} steps"


TORSIONS = TorsionsTask()
