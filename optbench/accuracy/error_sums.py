"""Running sums of a calculator's errors, in constant memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

import numpy as np

from optbench.conformer import Conformer
from optbench.engines.base import EnergyZero, Failure, Result
from optbench.levels import Level
from optbench.units import HARTREE

_MOST_REASONS = 20


@dataclass
class MeanAbsoluteError:
    """A mean absolute error, summed exactly so that the workers' order cannot change it."""

    total: Fraction = Fraction(0)
    terms: int = 0
    conformers: int = 0
    worst: tuple[float, str] = (0.0, "")

    def add(self, id: str, errors: Any) -> None:
        """Add one conformer's errors, in eV or eV/Å."""
        share = float(np.minimum(np.abs(errors), 1e300).sum())
        self.total += Fraction(share)
        self.worst = max(self.worst, (share, id))
        self.terms += np.size(errors)
        self.conformers += 1

    def in_hartree(self) -> float | None:
        """Return the mean, or None if there is nothing to average."""
        return float(self.total / self.terms) / HARTREE if self.terms else None


@dataclass
class FailureCounts:
    """The conformers that have no answer, counted by reason."""

    count: int = 0
    by_reason: dict[str, dict[str, Any]] = field(default_factory=dict)

    def add(self, id: str, reason: str) -> None:
        """Count one conformer."""
        self.count += 1
        if reason not in self.by_reason and len(self.by_reason) >= _MOST_REASONS:
            reason = "other reasons"
        kind = self.by_reason.setdefault(reason, {"reason": reason, "count": 0, "example": id})
        kind["count"] += 1
        kind["example"] = min(kind["example"], id)

    def listed(self) -> list[dict[str, Any]]:
        """Return the reasons, the commonest first."""
        return sorted(self.by_reason.values(), key=lambda kind: (-kind["count"], kind["reason"]))

    def commonest(self) -> str:
        """Return the commonest reason, with an example."""
        return "{reason} ({example})".format(**self.listed()[0])


@dataclass
class ErrorSums:
    """The errors so far. `zero` is None where energies cannot be compared."""

    level: Level
    zero: EnergyZero | None
    energy: MeanAbsoluteError = field(default_factory=MeanAbsoluteError)
    forces: MeanAbsoluteError = field(default_factory=MeanAbsoluteError)
    failures: FailureCounts = field(default_factory=FailureCounts)
    faults: FailureCounts = field(default_factory=FailureCounts)
    answered: int = 0
    unreferenced: int = 0  # conformers whose formation energy is unknown

    def add(self, conformer: Conformer, answer: Result | Failure) -> None:
        """Count one answer of the calculator."""
        if isinstance(answer, Failure):
            self.failures.add(conformer.id, answer.reason)
            return
        self.answered += 1
        if conformer.forces is not None and answer.forces is not None:
            self.forces.add(conformer.id, answer.forces - conformer.forces)
        if conformer.energy is not None and self.zero:
            numbers = conformer.start.numbers.tolist()
            shift = self.level.reference_energy(numbers) if self.zero == "formation" else 0.0
            if shift is None:
                self.unreferenced += 1
            else:
                self.energy.add(conformer.id, answer.energy + shift - conformer.energy)

    def notes(self) -> list[str]:
        """Return what a reader of the two means should know."""
        notes = []
        for name, mean in (("energy", self.energy), ("force", self.forces)):
            share, id = mean.worst
            if mean.conformers >= 20 and share > mean.total / 2:
                notes.append(f"{id} alone makes {share / mean.total:.0%} of the {name} error.")
        if self.unreferenced:
            notes.append(
                f"The energies of {self.unreferenced} conformers are left out: they have an "
                "element with no reference for formation energies."
            )
        return notes
