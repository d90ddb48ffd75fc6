"""The stage that computes the frequencies of each terminal geometry."""

from __future__ import annotations

from collections.abc import Sequence

from optbench.progress import say
from optbench.runs.forecast import describe_time
from optbench.runs.plan import RunContext
from optbench.runs.stages import CalculatorStage
from optbench.store.results import TaskResults
from optbench.tasks.frequencies import jobs
from optbench.tasks.frequencies.results import Frequencies
from optbench.tasks.relaxation.results import Relaxations
from optbench.wording import counted
from optbench.workers.sandbox import Job

_CALLS_PER_ATOM = 6  # each coordinate is moved forwards and backwards


class ComputingFrequencies(CalculatorStage):
    """Computes frequencies with the calculator, one conformer a job."""

    def __init__(self, context: RunContext, results: TaskResults[Frequencies]) -> None:
        super().__init__(context, "Frequencies of")
        self._records = results.records
        self._relaxations = self.run.results(Relaxations).records
        if self.traits.expensive_forces:
            self._announce_gradients()

    def _announce_gradients(self) -> None:
        """Announce, before anything is relaxed, how many gradients the frequencies will need."""
        waiting = [key for key in self.run.order if key not in self._relaxations]
        if number := sum(map(self._calls, waiting)):
            say(
                f"--frequencies will add {counted(number, 'DFT gradient')} to the relaxations of "
                f"{counted(len(waiting), 'conformer')}: {number / len(waiting):.0f} for each, on "
                "average."
            )

    def __call__(self, keys: list[str], total: int) -> None:
        """Do those of the conformers that are relaxed and lack their frequencies."""
        records, wanted = self._records, []
        self.has_succeeded = any(record.failure is None for record in records.values())
        for key in keys:
            relaxation = self._relaxations.get(key)
            if relaxation is None or (key in records and not records[key].raised):
                continue
            if relaxation.failure is not None:
                records[key] = Frequencies(failure="there is no terminal geometry")
            elif relaxation.bonds_changed and self.traits.expensive_forces:
                records[key] = Frequencies(failure="its bonds changed, so no DFT was spent on it")
            else:
                wanted.append(key)
        self.commit()
        if not wanted:
            return
        self.size_pool()
        if self.traits.expensive_forces:
            self._announce_time(wanted)
        self.context.progress.start(self.title, total, total - len(wanted))
        self.source = ([key] for key in wanted)
        self.finish()

    def _calls(self, key: str) -> int:
        atoms = len(self.run.conformers[key].start)
        return _CALLS_PER_ATOM * atoms if atoms > 1 else 0

    def _announce_time(self, keys: Sequence[str]) -> None:
        """Announce the time for the gradients, from each relaxation's time for a force call."""
        each = {key: self._relaxations[key] for key in keys}
        seconds = sum(self._calls(key) * r.seconds / r.force_calls for key, r in each.items())
        say(
            f"The frequencies of {counted(len(keys), 'conformer')} need "
            f"{counted(sum(map(self._calls, keys)), 'DFT gradient')}: "
            f"{describe_time(seconds, self.pool, len(keys))}."
        )

    def job(self, keys: Sequence[str]) -> Job:
        start, end = self.run.conformers[keys[0]].start, self._relaxations[keys[0]].positions
        return self.calculator_job(jobs.compute_frequencies, start, end, self.batch_atoms)

    def take(self, keys: Sequence[str], item: Frequencies) -> None:
        self._records[keys[0]] = item
        if item.failure is not None:
            self.context.log.write(f"{self.title}, {keys[0]}: {item.failure}")
