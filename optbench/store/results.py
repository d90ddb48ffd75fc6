"""How a task keeps its results in a run's store. The store itself knows no task."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Generic

from optbench.records import Outcome
from optbench.store.facts import Facts
from optbench.store.run_entry import RunEntry
from optbench.store.schema import Record
from optbench.store.sqlite import Store


class StageResults(ABC):
    """What one stage of a task has stored for the conformers of a run."""

    #: Whether the oracle computes these, so that a run without one has none.
    needs_oracle = False

    def __init__(self, run: RunEntry) -> None:
        self.run = run

    @property
    def is_wanted(self) -> bool:
        """Whether the run is to have these results."""
        return self.run.oracle is not None or not self.needs_oracle

    @property
    @abstractmethod
    def is_begun(self) -> bool:
        """Whether any conformer has its result."""

    @abstractmethod
    def added_to(self, outcome: Outcome) -> Outcome | None:
        """Return an outcome with this stage's result, or None if that is not stored."""

    def is_whole(self, outcome: Outcome) -> bool:
        """Return whether an outcome that has this stage's result lacks no part of it."""
        return True

    @abstractmethod
    def forget(self, key: str) -> None:
        """Remove a conformer's result, if it has one."""

    def adopt(self, parent: Store, job_id: str) -> None:  # noqa: B027 (most have nothing to take)
        """Take over, for a shard, what the same job has stored in the folder above it."""


class TaskResults(StageResults, Generic[Record]):
    """One record for each conformer, which becomes `Outcome.result(name)`.

    The records of an added task are kept apart by the task's option, such as its mode.
    """

    def __init__(
        self,
        run: RunEntry,
        name: str,
        schema: type[Record],
        *,
        is_added: bool,
        needs_oracle: bool = False,
    ) -> None:
        super().__init__(run)
        self.name, self._is_added, self._schema = name, is_added, schema
        self.needs_oracle = needs_oracle
        self.records = self.read()

    @property
    def option(self) -> Any:
        """The option with which the task was added to the run, or None."""
        return self.run.entry.get(self.name)

    @property
    def scope(self) -> str:
        """The scope under which the records are kept."""
        owner = self.run.score_scope() if self.needs_oracle else self.run.job_id
        return f"{owner} {self.option}" if self._is_added else owner

    def read(self) -> Facts[Record]:
        """Read the records from the store."""
        return Facts(self.run.store, self.name, self.scope, self._schema).load(self.run.conformers)

    def ask_for(self, option: Any) -> bool:
        """Note a command's option for an added task, and return whether the run now has the task.

        Without an option, a finished task stays in the run and an unfinished one is set aside.
        """
        if option or not all(key in self.records for key in self.run.sample):
            self.set_option(option or None)
        return self.is_wanted

    def set_option(self, option: Any) -> None:
        """Store the task's option with the run, and turn to the records that go with it."""
        self.run.update_entry(**{self.name: option})
        self.records = self.read()

    @property
    def is_wanted(self) -> bool:
        return super().is_wanted and bool(self.option or not self._is_added)

    @property
    def is_begun(self) -> bool:
        return bool(self.records)

    def added_to(self, outcome: Outcome) -> Outcome | None:
        record = self.records.get(outcome.conformer.id)
        return None if record is None else outcome.with_result(self.name, record)

    def forget(self, key: str) -> None:
        self.records.pop(key, None)
