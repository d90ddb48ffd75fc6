"""What the stages of a run have in common: where they read and write."""

from __future__ import annotations

from dataclasses import dataclass

from optbench.errors import MachineError
from optbench.log import Log
from optbench.progress import Progress
from optbench.store.ledger import Ledger
from optbench.store.paths import Paths
from optbench.workers.pool import Pool
from optbench.workers.stage import Key, Stage


@dataclass(frozen=True)
class Desk:
    """A run's facts, paths, log and progress."""

    ledger: Ledger
    paths: Paths
    log: Log
    progress: Progress


class RunStage(Stage[Key]):
    """A stage that stores its results and faults in a run's ledger. `name` gives a conformer."""

    def __init__(self, desk: Desk, pool: Pool, verb: str) -> None:
        super().__init__(pool, f"{verb} {desk.ledger.calculator.name}", desk.progress, desk.log)
        self.desk, self.ledger = desk, desk.ledger

    def commit(self) -> None:
        self.ledger.store.commit()

    def give_up(self, key: Key, fault: MachineError) -> None:
        self.ledger.add_fault(self.name(key), str(fault))
        super().give_up(key, fault)
