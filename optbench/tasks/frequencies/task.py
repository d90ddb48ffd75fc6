"""The task `frequencies`, which `--frequencies` adds to a run that relaxes freely."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from optbench.errors import InputError
from optbench.progress import say
from optbench.records import Outcome, Run
from optbench.runs.plan import Plan, Work
from optbench.store.schema import Body
from optbench.tables import Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Highlight, Task
from optbench.tasks.declarations import Metric
from optbench.tasks.frequencies import metrics, tables
from optbench.tasks.frequencies.metrics import FrequencyFigures
from optbench.tasks.frequencies.results import Frequencies, ImaginaryMode
from optbench.tasks.relaxation.task import RELAXATION
from optbench.tasks.summary import Group, RunSummary
from optbench.wording import counted

if TYPE_CHECKING:
    from optbench.runs.context import RunContext
    from optbench.tasks.plotting import Plot

_MOST_MODES = 3  # that are described for one conformer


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
                say(
                    f"The frequencies need {run.calculator.name} itself. Finish them where it is "
                    "installed, with `optbench run --frequencies`."
                )
            return None
        from optbench.tasks.frequencies.stages import ComputingFrequencies

        return ComputingFrequencies(context, results)

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        metrics.assess(assessments)

    def progress(self, summary: RunSummary, earlier: str) -> str:
        done = sum(outcome.result(self.name) is not None for outcome in summary.run.outcomes)
        return f"{earlier}, and {done:,} with their frequencies"

    def warnings(self, summary: RunSummary) -> Iterator[str]:
        lacking = metrics.N_WITHOUT_FREQUENCIES
        if first := next(filter(lacking.test, summary.in_set_order), None):
            how_many = counted(summary.count(lacking), "conformer")
            yield (
                f"{summary.label}: No frequencies for {how_many} ({summary.named(lacking)}), which "
                "pct_true_minimum counts as no minimum: "
                f"{first.part(FrequencyFigures).frequencies.failure}."
            )

    def remarks(self, summary: RunSummary) -> Iterator[str]:
        if saddles := summary.count(metrics.N_SADDLE):
            yield (
                f"{counted(saddles, 'conformer')} converged to a saddle point "
                f"({summary.named(metrics.N_SADDLE)})"
            )

    def compared(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [*earlier, metrics.PCT_TRUE_MINIMUM]

    def tables(self, group: Group) -> Iterable[Table]:
        return tables.true_minima(group), tables.saddle_points(group)

    def plots(self, group: Group) -> Iterator[Plot]:
        from optbench.geomopt.vibrations import SADDLE_WAVENUMBER
        from optbench.tasks.plotting import Plot, distribution

        label = "lowest frequency (cm⁻¹); imaginary ones are negative"
        lowest = distribution(metrics.LOWEST_FREQUENCY.term, label, SADDLE_WAVENUMBER)
        yield Plot("frequency", "Lowest frequency", lowest)

    def conformer_details(self, assessment: Assessment) -> Body:
        if metrics.EACH_N_IMAGINARY.value(assessment) is None:
            return {"imaginary_modes": None}
        modes = [
            {"frequency": mode.wavenumber, "atoms": mode.atoms, "amplitudes": mode.amplitudes}
            for mode in _imaginary_modes(assessment)
        ]
        return {"imaginary_modes": modes}

    def hints(self, group: Group) -> Iterator[str]:
        if any(summary.count(metrics.N_SADDLE) for summary in group.runs):
            yield "The drawings below mark the atoms that an imaginary mode moves."

    def conformer_remarks(self, assessment: Assessment) -> Iterator[str]:
        if metrics.N_SADDLE.test(assessment):
            yield "it is a saddle point"
        if metrics.N_WITHOUT_FREQUENCIES.test(assessment):
            yield f"no frequencies: {assessment.part(FrequencyFigures).frequencies.failure}"

    def highlights(self, assessment: Assessment) -> Iterator[tuple[Highlight, str]]:
        start = assessment.outcome.conformer.start
        for mode in _imaginary_modes(assessment)[:_MOST_MODES]:
            line = f"{-mode.wavenumber:.0f}i cm⁻¹ moves {tables.moved_atoms(mode, start)}"
            for atom, amplitude in zip(mode.atoms, mode.amplitudes, strict=True):
                yield Highlight([atom], amplitude), line
                line = ""

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        """Keep only the lowest of the frequencies, which is all that the metrics need."""
        found: Frequencies = outcome.result(self.name)
        kept = replace(found, wavenumbers=found.wavenumbers[:1])
        super().to_baseline(outcome.with_result(self.name, kept), entry)

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        if modes := _imaginary_modes(assessment):
            yield f"mode at {-modes[0].wavenumber:.0f}i cm⁻¹"
        asymmetry = metrics.ASYMMETRY.term(assessment)
        if asymmetry is not None and asymmetry >= 0.001:
            yield f"asymmetry {number(asymmetry, 3)}"


def _imaginary_modes(assessment: Assessment) -> tuple[ImaginaryMode, ...]:
    figures = assessment.parts.get(FrequencyFigures)
    return figures.frequencies.imaginary_modes if figures else ()


FREQUENCIES = FrequenciesTask()
