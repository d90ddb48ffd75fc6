"""The state that the stages of one run share, and the base class of those stages."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

from optbench.errors import MachineError
from optbench.log import Log
from optbench.progress import Progress
from optbench.runs.forecast import Forecast
from optbench.runs.plan import Calculator, Plan
from optbench.runs.pools import WorkerPools
from optbench.store.paths import Paths
from optbench.store.run_store import RunStore
from optbench.workers.pool import Pool
from optbench.workers.stage import Key, Stage


@dataclass(frozen=True)
class RunContext:
    """One run's plan and calculator, with its store, trajectory file, workers, log and progress."""

    plan: Plan
    calculator: Calculator
    run: RunStore
    paths: Paths
    pools: WorkerPools
    log: Log
    progress: Progress
    forecast: Forecast


class RunStage(Stage[Key]):
    """A stage that stores its results and faults with a run. Its `name` gives a conformer's id."""

    #: Whether its engine is the oracle, whose notes are kept apart from the calculator's.
    uses_oracle = False

    def __init__(self, context: RunContext, pool: Pool, verb: str) -> None:
        title = f"{verb} {context.run.calculator.name}"
        super().__init__(pool, title, context.progress, context.log)
        self.context, self.run = context, context.run

    def commit(self) -> None:
        self.run.store.commit()

    def add_notes(self, key: Key, notes: Iterable[str]) -> None:
        name, notes = self.name(key), set(notes)
        if notes and name in self.run.conformers:
            stored = self.run.oracle_notes if self.uses_oracle else self.run.calculator_notes
            stored[name] = sorted(notes.union(stored.get(name, ())))
        super().add_notes(key, notes)

    def summarize_notes(self) -> None:
        """Leave the counts to the run's warnings."""

    def give_up(self, key: Key, fault: MachineError) -> None:
        self.run.faults[self.name(key)] = str(fault)
        super().give_up(key, fault)
