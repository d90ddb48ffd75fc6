"""The stage that relaxes each frame of a scan with its dihedral held."""

from __future__ import annotations

from collections.abc import Sequence

from optbench.engines.guard import refusal_of
from optbench.geomopt.batch import Relaxed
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

    def take(self, keys: Sequence[str], done: Relaxed) -> None:
        # In a batch, the frames that a card rules out end first. They are no sign of a broken
        # plug-in, so they are stored at once.
        if refusal_of(self._spec, self.run.conformers[key := keys[done.index]].start) is None:
            super().take(keys, done)
        elif self.mark_finished(key):
            self._store(key, done)

    def job(self, keys: Sequence[str]) -> Job:
        frames = [self.run.conformers[key] for key in keys]
        arguments = self._spec, self.run.protocol, frames, self._batch_atoms, self._keep_paths
        return Job(jobs.relax, arguments, super().job(keys).timeout)
