"""The stored relaxations of a scan's frames."""

from __future__ import annotations

from optbench.records import Outcome
from optbench.tasks.relaxation.results import Relaxations


class HeldRelaxations(Relaxations):
    """Where the calculator took each frame. That is also the result of the run's main task."""

    def added_to(self, outcome: Outcome) -> Outcome | None:
        relaxed = super().added_to(outcome)
        return relaxed and relaxed.with_result(self.run.task, relaxed.relaxation)
