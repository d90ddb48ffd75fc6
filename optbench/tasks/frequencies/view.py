"""How the frequencies of a run are shown."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

from optbench.notices import Notice, notice
from optbench.store.schema import Body
from optbench.tables import Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Metric
from optbench.tasks.frequencies import metrics, tables
from optbench.tasks.frequencies.metrics import FrequencyFigures
from optbench.tasks.frequencies.results import ImaginaryMode
from optbench.tasks.summary import Group
from optbench.tasks.view import Highlight, View

if TYPE_CHECKING:
    from optbench.tasks.plotting import Plot

_MOST_MODES = 3  # that are described for one conformer


class FrequenciesView(View):
    """Adds a table of true minima, and marks the atoms that an imaginary mode moves."""

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return earlier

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

    def highlights(self, assessment: Assessment) -> Iterator[tuple[Highlight, str]]:
        start = assessment.outcome.conformer.start
        for mode in _imaginary_modes(assessment)[:_MOST_MODES]:
            line = f"{-mode.wavenumber:.0f}i cm⁻¹ moves {tables.moved_atoms(mode, start)}"
            for atom, amplitude in zip(mode.atoms, mode.amplitudes, strict=True):
                yield Highlight([atom], amplitude), line
                line = ""

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        if modes := _imaginary_modes(assessment):
            yield f"mode at {-modes[0].wavenumber:.0f}i cm⁻¹"
        asymmetry = metrics.ASYMMETRY.term(assessment)
        if asymmetry is not None and asymmetry >= 0.001:
            yield f"asymmetry {number(asymmetry, 3)}"

    def conformer_notices(self, assessment: Assessment) -> Iterator[Notice]:
        if metrics.N_SADDLE.test(assessment):
            yield notice("frequencies-remark", case="saddle")
        if metrics.N_WITHOUT_FREQUENCIES.test(assessment):
            reason = assessment.part(FrequencyFigures).frequencies.failure
            yield notice("frequencies-remark", case="failed", reason=reason)


def _imaginary_modes(assessment: Assessment) -> tuple[ImaginaryMode, ...]:
    figures = assessment.parts.get(FrequencyFigures)
    return figures.frequencies.imaginary_modes if figures else ()
