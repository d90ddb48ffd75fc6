"""Turning labels into training examples, and measuring a network's force error on them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from optbench.conformer import Conformer
from optbench.engines.base import EnergyZero, EngineSpec, Result
from optbench.finetune.model_runner import ModelRunner
from optbench.finetune.schedule import Example
from optbench.levels import Level
from optbench.notices import Notice, notice
from optbench.progress import tell

_OTHER_ZERO = 1.0  # eV for each atom. A trained network is within 0.05
_SAMPLE = 16


@dataclass
class EnergyTargets:
    """Converts total energies to the network's zero of energy.

    Where that cannot be done, the example has no energy and only its forces are learned.
    """

    level: Level
    kind: EnergyZero
    notes: dict[str, Notice] = field(default_factory=dict)  # by cause, why energies are left out
    _checked: bool = False

    def examples(self, labelled: Sequence[Conformer]) -> list[Example]:
        """Return labelled conformers, whose energies are totals, for training."""
        return [
            Example(c.start, self._energy(c), c.forces) for c in labelled if c.forces is not None
        ]

    def check(self, runner: ModelRunner, spec: EngineSpec, labelled: Sequence[Conformer]) -> None:
        """Train on forces alone if the input network is far from the first labels' energies."""
        if self._checked or not labelled:
            return
        self._checked = True
        sample = self.examples(labelled[:: len(labelled) // _SAMPLE + 1])
        answers = runner.predict(spec, [each.geometry for each in sample])
        errors = [
            abs(answer.energy - each.energy) / len(each.geometry)
            for each, answer in zip(sample, answers, strict=True)
            if isinstance(answer, Result) and each.energy is not None
        ]
        if errors and (error := np.median(errors)) > _OTHER_ZERO:
            self.kind = "own"
            self._tell("own", case="far", name=spec.name, error=error)

    def _energy(self, conformer: Conformer) -> float | None:
        if conformer.energy is None or self.kind == "total":
            return conformer.energy
        if self.kind == "own":
            self._tell("own", case="own")
            return None
        if (reference := self.level.reference_energy(conformer.start.numbers)) is None:
            self._tell("references", case="references", level=self.level.name, id=conformer.id)
            return None
        return conformer.energy - reference

    def _tell(self, cause: str, **values: object) -> None:
        if cause not in self.notes:
            self.notes[cause] = notice("tuning-on-forces", **values)
            tell(self.notes[cause])


def force_error(runner: ModelRunner, spec: EngineSpec, examples: Sequence[Example]) -> float | None:
    """Return the mean absolute error of a force component in eV/Å, or None if there is none.

    Where the network gives no answer, the whole force counts as its error.
    """
    answers = runner.predict(spec, [each.geometry for each in examples])
    errors = [
        np.abs(each.forces - getattr(answer, "forces", 0.0))
        for each, answer in zip(examples, answers, strict=True)
    ]
    return float(np.vstack(errors).mean()) if errors else None
