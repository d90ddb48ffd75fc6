"""The metrics of terminal geometries' frequencies. docs/reference/frequencies.md defines them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from optbench.records import Relaxation
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Column, Declarations
from optbench.tasks.frequencies.results import Frequencies

NAME = "frequencies"


@dataclass(slots=True)
class FrequencyFigures:
    """What the definitions say of one relaxation and its frequencies."""

    relaxation: Relaxation
    frequencies: Frequencies

    @property
    def n_imaginary(self) -> int | None:
        """The number of modes beyond 50i cm⁻¹."""
        return None if self.frequencies.failure else len(self.frequencies.imaginary_modes)

    @property
    def lowest_frequency(self) -> float | None:
        """The lowest wavenumber, negative if it is imaginary. A single atom has none."""
        return next(iter(self.frequencies.wavenumbers), None)

    @property
    def is_intact(self) -> bool:
        """Whether it reached a terminal geometry with the start's bonds."""
        return self.relaxation.failure is None and not self.relaxation.bonds_changed

    @property
    def is_true_minimum(self) -> bool:
        """Whether it converged, kept its bonds and has no imaginary mode."""
        return self.is_intact and self.relaxation.converged and self.n_imaginary == 0

    @property
    def is_saddle(self) -> bool:
        """Whether it converged and kept its bonds, but has an imaginary mode."""
        return self.is_intact and self.relaxation.converged and bool(self.n_imaginary)

    @property
    def lacks_frequencies(self) -> bool:
        """Whether the calculator gave no Jacobian at a terminal geometry with the start's bonds."""
        return self.is_intact and self.frequencies.failure is not None


def assess(assessments: Sequence[Assessment]) -> None:
    """Add the figures of each conformer that has its frequencies."""
    for each in assessments:
        relaxation, frequencies = each.outcome.relaxation, each.outcome.result(NAME)
        if relaxation and frequencies:
            each.add(FrequencyFigures(relaxation, frequencies))
            if frequencies.imaginary_modes and not each.badness:  # nothing else orders the page
                each.badness = -frequencies.wavenumbers[0]


DECLARED = Declarations(FrequencyFigures)

PCT_TRUE_MINIMUM = DECLARED.metric(
    "pct_true_minimum",
    "share",
    lambda d: d.is_true_minimum,
    Column("true minima", "%", 1),
    higher_is_better=True,
    tolerance=1.0,
)
ASYMMETRY = DECLARED.metric(
    "asymmetry_mean",
    "mean",
    lambda d: d.frequencies.asymmetry if d.is_intact else None,
    Column("asymmetry", "mean", 4),
    tolerance=0.002,
    is_unproven=lambda d: d.lacks_frequencies,
)
DECLARED.metric(
    "n_imaginary_mean",
    "mean",
    lambda d: d.n_imaginary if d.is_intact else None,
    Column("imaginary modes", "mean", 2),
    is_compared=False,
    is_unproven=lambda d: d.lacks_frequencies,
)
LOWEST_FREQUENCY = DECLARED.metric(
    "lowest_frequency_mean",
    "mean",
    lambda d: d.lowest_frequency if d.is_intact else None,
    Column("lowest frequency", "cm⁻¹", 0),
    higher_is_better=True,
    is_compared=False,
    is_unproven=lambda d: d.lacks_frequencies,
)

N_SADDLE = DECLARED.count("n_saddle", lambda d: d.is_saddle)
N_WITHOUT_FREQUENCIES = DECLARED.count("n_without_frequencies", lambda d: d.lacks_frequencies)

EACH_N_IMAGINARY = DECLARED.figure("n_imaginary", lambda d: d.n_imaginary)
DECLARED.figure("lowest_frequency", lambda d: d.lowest_frequency, Column("lowest mode", "cm⁻¹", 0))
DECLARED.figure("asymmetry", lambda d: d.frequencies.asymmetry)
DECLARED.figure("true_minimum", lambda d: d.is_true_minimum)
