"""What relaxing and scoring have in common: a pool, a ledger, and the handling of faults."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

from optbench.conformer import Geometry
from optbench.errors import MachineError
from optbench.log import Log
from optbench.progress import Progress, say
from optbench.store.ledger import Ledger
from optbench.store.paths import Paths
from optbench.workers.pool import Fault, Item, Pool
from optbench.workers.resources import Resources

_HOPELESS = 5  # conformers lost to faults before any has come through


@dataclass(frozen=True)
class Desk:
    """Where a stage reads and writes."""

    ledger: Ledger
    paths: Paths
    log: Log
    progress: Progress
    resources: Resources


class Stage(ABC):
    """Feeds one pool and stores what comes back."""

    def __init__(self, desk: Desk, pool: Pool, verb: str) -> None:
        self.desk = desk
        self.ledger = desk.ledger
        self.pool = pool
        self.title = f"{verb} {desk.ledger.calculator.name}"
        self._works = False
        self._lost = 0

    def poll(self, seconds: float) -> None:
        """Store whatever has arrived, waiting that long for it."""
        try:
            for event in self.pool.poll(seconds):
                if isinstance(event, Item):
                    self._works = True
                    self._take(event)
                elif isinstance(event, Fault):
                    self._recover(event)
        finally:
            self.ledger.store.commit()

    @abstractmethod
    def _take(self, item: Item) -> None:
        """Store one result."""

    @abstractmethod
    def _recover(self, fault: Fault) -> None:
        """Deal with one fault."""

    def _note_fault(self, key: str, fault: Fault) -> None:
        """Log a fault. After the last attempt, leave the conformer unfinished."""
        then = "giving up for now" if fault.final else "trying again"
        self.desk.log.write(f"{self.title}, {key}: {fault.reason}; {then}", fault.log)
        if not fault.final:
            return
        say(f"{self.title}, {key}: {fault.reason}. It stays unfinished.")
        self.ledger.add_fault(key, fault.reason)
        self._lost += 1
        if self._lost >= _HOPELESS and not self._works and not self._has_results():
            raise MachineError(
                f"{self.title} fails on every conformer: {fault.reason}. See {self.desk.log.path}, "
                "mend the cause, and run the same command again."
            )

    @abstractmethod
    def _has_results(self) -> bool:
        """Whether an earlier command got results from this stage."""


def typical(geometries: list[Geometry]) -> Geometry:
    """Return the geometry to size workers for. The few larger ones take a slower path."""
    by_size = sorted(geometries, key=lambda g: len(g) + 2 * int((g.numbers > 1).sum()))
    return by_size[int(0.9 * len(by_size))]
