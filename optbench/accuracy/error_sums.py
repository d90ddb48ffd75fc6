"""Running sums of a calculator's errors, in constant memory."""

from __future__ import annotations

from dataclasses import dataclass, field
from fractions import Fraction
from typing import Any

from optbench.conformer import Conformer
from optbench.engines.base import EnergyZero, Failure, Result
from optbench.notices import Notice, notice
from optbench.tasks.accuracy import labels
from optbench.units import HARTREE, KCAL_PER_MOL

_MOST_REASONS = 20


@dataclass
class MeanAbsoluteError:
    """A mean absolute error, summed exactly so that the workers' order cannot change it."""

    total: Fraction = Fraction(0)
    terms: int = 0
    conformers: int = 0
    worst: tuple[float, str] = (0.0, "")

    def add(self, id: str, share: float, terms: int) -> None:
        """Add the sum of one conformer's absolute errors, in eV or eV/Å, and their number."""
        self.total += Fraction(share)
        self.worst = max(self.worst, (share, id))
        self.terms += terms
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

    level: str
    zero: EnergyZero | None
    energy: MeanAbsoluteError = field(default_factory=MeanAbsoluteError)
    forces: MeanAbsoluteError = field(default_factory=MeanAbsoluteError)
    failures: FailureCounts = field(default_factory=FailureCounts)
    faults: FailureCounts = field(default_factory=FailureCounts)
    answered: int = 0
    unreferenced: int = 0  # conformers whose formation energy is unknown
    worse_than_no_forces: int = 0

    def add(self, conformer: Conformer, answer: Result | Failure) -> None:
        """Count one answer of the calculator."""
        if isinstance(answer, Failure):
            self.failures.add(conformer.id, answer.reason)
            return
        self.answered += 1
        if (error := labels.force_error_sum(conformer, answer)) is not None:
            self.forces.add(conformer.id, error, 3 * len(conformer.start))
            self.worse_than_no_forces += labels.is_worse_than_no_forces(conformer, error)
        if conformer.energy is not None and self.zero:
            error = labels.energy_error(conformer, answer.energy, self.zero, self.level)
            if error is None:
                self.unreferenced += 1
            else:
                self.energy.add(conformer.id, abs(error), 1)

    def notes(self, label: str) -> list[Notice]:
        """Return what a reader of the two means should know."""
        kcal = (self.energy.in_hartree() or 0) * HARTREE / KCAL_PER_MOL
        notes = [*labels.far_off(label, kcal, self.worse_than_no_forces, self.forces.conformers)]
        for name, mean in (("energy", self.energy), ("force", self.forces)):
            share, id = mean.worst
            if mean.conformers >= 20 and share > mean.total / 2:
                notes.append(
                    notice("one-error-dominates", id=id, share=share / mean.total, what=name)
                )
        if self.unreferenced:
            notes.append(notice("no-formation-reference", n=self.unreferenced))
        return notes
