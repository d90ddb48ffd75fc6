"""The stored result of one conformer."""

from __future__ import annotations

from dataclasses import dataclass

from optbench.engines.base import EnergyZero
from optbench.tasks.energies.results import SinglePoint


@dataclass(frozen=True)
class Prediction(SinglePoint):
    """The calculator's energy of a conformer, and the error of its forces."""

    force_error_sum: float | None = None  # absolute, over all components, in eV/Å
    zero: EnergyZero | None = None  # of `energy`; None if the set's cannot be compared with it
    left_out: str | None = None  # the notice that says why `zero` is None
