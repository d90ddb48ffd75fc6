"""The state that the stages of one run share, and the base class of those stages."""

from __future__ import annotations

from dataclasses import dataclass

from optbench.errors import MachineError
from optbench.log import Log
from optbench.progress import Progress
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


class RunStage(Stage[Key]):
    """A stage that stores its results and faults with a run. Its `name` gives a conformer's id."""

    def __init__(self, context: RunContext, pool: Pool, verb: str) -> None:
        title = f"{verb} {context.run.calculator.name}"
        super().__init__(pool, title, context.progress, context.log)
        self.context, self.run = context, context.run

    def commit(self) -> None:
        self.run.store.commit()

    def give_up(self, key: Key, fault: MachineError) -> None:
        self.run.faults[self.name(key)] = str(fault)
        super().give_up(key, fault)
