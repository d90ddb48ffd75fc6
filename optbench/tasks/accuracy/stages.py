"""The stage that has the calculator compute each labelled conformer as it stands."""

from __future__ import annotations

from optbench.engines.base import Failure, Result
from optbench.levels import stored_level
from optbench.runs.plan import RunContext
from optbench.store.results import TaskResults
from optbench.tasks.accuracy.labels import comparable_zero, force_error_sum
from optbench.tasks.accuracy.metrics import Prediction
from optbench.tasks.energies.metrics import SinglePoint
from optbench.tasks.energies.stages import Computing


class Predicting(Computing):
    """Computes energies, and forces too if the set has any."""

    def __init__(self, context: RunContext, results: TaskResults[SinglePoint]) -> None:
        super().__init__(context, results)
        data = self.run.data
        self._zero, self._why_not = comparable_zero(
            self.spec, self._probe.energy_zero, stored_level(data.level), data.name, self.forces
        )
        for key, old in list(results.records.items()):  # from a reading that left out the forces
            lacks_forces = isinstance(old, Prediction) and old.force_error_sum is None
            if lacks_forces and not old.failure and self.run.conformers[key].forces is not None:
                results.forget(key)

    def record(self, key: str, answer: Result | Failure, seconds: float) -> Prediction:
        point, conformer = super().record(key, answer, seconds), self.run.conformers[key]
        error = force_error_sum(conformer, answer) if isinstance(answer, Result) else None
        why_not = self._why_not and str(self._why_not)
        return Prediction(**vars(point), force_error_sum=error, zero=self._zero, left_out=why_not)
