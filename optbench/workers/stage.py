"""A stage submits jobs to a pool, retries them after a machine fault, and at last gives up."""

from __future__ import annotations

import queue
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from optbench.errors import InputError, MachineError
from optbench.log import Log
from optbench.notices import notice
from optbench.progress import Progress, tell
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.worker import EngineNotes

Key = TypeVar("Key", bound=Hashable)
_MAX_LOST_BEFORE_SUCCESS = 5  # a stage stops if it loses so many work units before its first result


@dataclass
class _Attempt(Generic[Key]):
    keys: Sequence[Key]
    number: int = 1
    notes: set[str] = field(default_factory=set)  # engine notes for the job's next item


class Stage(ABC, Generic[Key]):
    """One step of a command, such as relaxing or scoring, done for many units of work.

    A work unit is usually a conformer, and is named by a key. A job does one unit or a batch of
    them. If a batch's job dies, its units are retried one by one, so that the unit that caused the
    fault takes no other with it. A pool serves one stage at a time.
    """

    attempts = 3
    #: Whether this stage has ever given a result, under an earlier command too.
    has_succeeded = False

    def __init__(
        self, pool: Pool, title: str, progress: Progress | None = None, log: Log | None = None
    ) -> None:
        self.pool, self.title, self.progress, self.log = pool, title, progress, log
        self.lost: dict[Key, MachineError] = {}
        #: The keys of further jobs, which are drawn only as workers become free.
        self.source: Iterator[Sequence[Key]] = iter(())
        self._unfinished: set[Key] = set()
        self._noted: dict[str, dict[str, None]] = {}  # the names that have each note, in order
        self._waiting: deque[_Attempt[Key]] = deque()
        self._running = 0
        self._inbox: queue.SimpleQueue[tuple[_Attempt[Key], Any]] = queue.SimpleQueue()

    @abstractmethod
    def job(self, keys: Sequence[Key]) -> Job:
        """Return the job for some work units. This is called again for each attempt."""

    @abstractmethod
    def take(self, keys: Sequence[Key], item: Any) -> None:
        """Handle an item that a job yielded. In a batch, call `mark_finished` for each unit."""

    def name(self, key: Key) -> str:
        """Return a work unit's name in messages."""
        return str(key)

    def n_in_flight(self, keys: Sequence[Key]) -> int:
        """Return how many of a job's unfinished units may have been running at a fault."""
        return len(keys)

    def commit(self) -> None:
        """Write the results that were received to disk."""

    def add_notes(self, key: Key, notes: Iterable[str]) -> None:
        """Record an engine's notes on a work unit, and show each note when it first occurs."""
        name = self.name(key)
        for note in sorted(notes):
            if note not in self._noted:
                tell(notice("stage-note", case="first", stage=self.title, name=name, note=note))
            self._noted.setdefault(note, {})[name] = None

    def summarize_notes(self) -> None:
        """Show the number of conformers for each note that occurred more than once."""
        for note, names in self._noted.items():
            if len(names) > 1:
                tell(
                    notice("stage-note", case="total", stage=self.title, names=[*names], note=note)
                )

    def mark_finished(self, key: Key) -> bool:
        """Mark a work unit as finished, whether done or lost. Return False if it already was."""
        if key not in self._unfinished:
            return False
        self._unfinished.remove(key)
        self.on_finished(key)
        return True

    def on_finished(self, key: Key) -> None:
        """Advance the progress bar, as a work unit has finished."""
        if self.progress:
            self.progress.advance(self.title)

    def submit(self, *keys: Key) -> None:
        """Queue one job."""
        self._unfinished.update(keys)
        self._waiting.append(_Attempt(keys))

    def finish(self, *followers: Stage[Any]) -> None:
        """Run until no work is left, and keep the `followers` on other pools going meanwhile."""
        while self._poll(0.1):
            for follower in followers:
                follower._poll(0)
        self.summarize_notes()

    def _poll(self, seconds: float) -> bool:
        """Start jobs, deal with what has arrived, and return whether there was any work."""
        most_running = max(1, 2 * self.pool.backend.capacity())  # so that no worker is left idle
        while self._running < most_running:
            if not self._waiting and (keys := next(self.source, None)):
                self.submit(*keys)
            if not self._waiting:
                break
            self._start(self._waiting.popleft())
        busy = self._running > 0
        try:
            while self._running:
                attempt, message = self._inbox.get(timeout=seconds)
                seconds = 0
                if isinstance(message, Future):
                    self._end(attempt, message.exception())
                elif isinstance(message, EngineNotes):
                    attempt.notes |= message
                else:
                    self.has_succeeded = True
                    self._receive(attempt, message)
        except queue.Empty:
            pass
        finally:
            self.commit()
        return busy

    def _receive(self, attempt: _Attempt[Key], item: Any) -> None:
        """Handle an item. In a batch, pending notes go to the units that the item finishes."""
        notes, attempt.notes = attempt.notes, set()
        waiting = [key for key in attempt.keys if key in self._unfinished] if notes else []
        self.take(attempt.keys, item)
        for key in waiting:
            if len(attempt.keys) == 1 or key not in self._unfinished:
                self.add_notes(key, notes)

    def _start(self, attempt: _Attempt[Key]) -> None:
        def post(message: Any) -> None:
            self._inbox.put((attempt, message))

        job = self.job(attempt.keys)
        job = job._replace(timeout=self.pool.resources.timeout or job.timeout)
        self.pool.backend.start(job, post).add_done_callback(post)
        self._running += 1

    def _end(self, attempt: _Attempt[Key], error: BaseException | None) -> None:
        self._running -= 1
        left = [key for key in attempt.keys if key in self._unfinished]
        if isinstance(error, InputError):
            raise error
        if error is None or not left:
            for key in left:
                self.mark_finished(key)
            return
        fault = error if isinstance(error, MachineError) else MachineError(str(error))
        if len(attempt.keys) > 1:
            self._note(f"{self.title}: {fault}; retrying one by one", fault)
            alone = self.n_in_flight(left)
            self._waiting += [_Attempt([key]) for key in left[:alone]]
            if left[alone:]:
                self._waiting.append(_Attempt(left[alone:]))
        elif attempt.number < self.attempts:
            self._note(f"{self.title}, {self.name(left[0])}: {fault}; trying again", fault)
            self._waiting.appendleft(_Attempt(left, attempt.number + 1))
        else:
            self.give_up(left[0], fault)

    def give_up(self, key: Key, fault: MachineError) -> None:
        """Leave a work unit unfinished, and stop the stage if every unit seems to fail."""
        self._note(f"{self.title}, {self.name(key)}: {fault}; giving up for now", fault)
        tell(notice("left-unfinished", stage=self.title, name=self.name(key), fault=fault))
        self.lost[key] = fault
        self.mark_finished(key)
        if len(self.lost) >= _MAX_LOST_BEFORE_SUCCESS and not self.has_succeeded:
            see = f"See {self.log.path}, fix" if self.log else "Fix"
            raise MachineError(
                f"{self.title} fails on every conformer: {fault}. {see} the cause, and run the "
                "same command again."
            )

    def _note(self, message: str, fault: MachineError) -> None:
        if self.log:
            self.log.write(message, fault.log)


class _SingleJob(Stage[int]):
    def __init__(self, pool: Pool, job: Job, attempts: int) -> None:
        super().__init__(pool, "")
        self._job, self.attempts = job, attempts

    def job(self, keys: Sequence[int]) -> Job:
        self.items: list[Any] = []
        return self._job

    def take(self, keys: Sequence[int], item: Any) -> None:
        self.items.append(item)

    def add_notes(self, key: int, notes: Iterable[str]) -> None:
        pass

    def give_up(self, key: int, fault: MachineError) -> None:
        raise fault


def call(pool: Pool, job: Job, attempts: int = Stage.attempts) -> list[Any]:
    """Run one job on an idle pool and return what it yields, or raise its last fault."""
    stage = _SingleJob(pool, job, attempts)
    stage.submit(0)
    stage.finish()
    return stage.items
