"""The stage that relaxes each frame of a scan with its dihedral held."""

from __future__ import annotations

from collections.abc import Sequence

from optbench.tasks.relaxation.relaxing import Relaxing
from optbench.tasks.torsions import jobs
from optbench.workers.sandbox import Job


class HeldRelaxing(Relaxing):
    """Relaxes frames as `Relaxing` relaxes starts, but for the constraint."""

    def __call__(self, keys: list[str], total: int) -> None:
        if wanted := self.wanted(keys):
            self.begin(wanted, total)
            self.finish()
            self.release_held()

    def job(self, keys: Sequence[str]) -> Job:
        return self.calculator_job(jobs.relax, *self.arguments(keys))
