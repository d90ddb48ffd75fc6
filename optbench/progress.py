"""Notes and progress on standard error: bars on a terminal, an occasional line in a job's log."""

from __future__ import annotations

import contextlib
import datetime
import sys
import time
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Self

from optbench.escaping import plain
from optbench.notices import About, Notice

if TYPE_CHECKING:  # workers import this module, and show no bars
    from rich.progress import TaskID

_LINE_SECONDS = 30.0
_WITHHELD: ContextVar[About | None] = ContextVar("withheld", default=None)


def say(message: str) -> None:
    """Tell the user something, as plain text."""
    print(message, file=sys.stderr, flush=True)


def tell(*notices: Notice) -> None:
    """Show the user some notices."""
    for each in notices:
        if each.kind.about != _WITHHELD.get():
            say("\n".join(map(plain, each.line.split("\n"))))


@contextlib.contextmanager
def withholding(about: About | None) -> Iterator[None]:
    """Keep `tell` from showing the notices on one subject."""
    token = _WITHHELD.set(about)
    try:
        yield
    finally:
        _WITHHELD.reset(token)


def tracked(parts: Iterable[bytes], title: str, total: int | None) -> Iterable[bytes]:
    """Yield the parts of a download, and show a progress bar meanwhile."""
    from rich import progress
    from rich.console import Console
    from rich.markup import escape

    return progress.track(parts, escape(title), total, console=Console(stderr=True))


@dataclass
class _StageProgress:
    task: TaskID
    total: int
    done: int
    done_before: int
    started: float = field(default_factory=time.monotonic)
    printed: float = field(default_factory=time.monotonic)

    def estimate(self) -> str:
        """Return the time left at the mean rate so far: DFT jobs end too seldom for a window."""
        elapsed = time.monotonic() - self.started
        if self.done >= self.total:
            return f"took {clock(elapsed)}"
        if self.done <= self.done_before:
            return ""
        each = elapsed / (self.done - self.done_before)
        return f"about {clock(each * (self.total - self.done))} left"


def clock(seconds: float) -> str:
    """Return a duration as text, such as "1:02:03"."""
    return str(datetime.timedelta(seconds=round(seconds)))


class Progress:
    """Shows the progress of named stages, each with an estimate of the time left."""

    def __init__(self) -> None:
        from rich import progress
        from rich.console import Console
        from rich.table import Column

        console = Console(stderr=True)
        self._live = console.is_terminal
        self._stages: dict[str, _StageProgress] = {}
        self._bars = progress.Progress(
            progress.SpinnerColumn(),
            progress.TextColumn(
                "{task.description}", markup=False, table_column=Column(max_width=30, no_wrap=True)
            ),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TextColumn("{task.fields[estimate]}"),
            console=console,
            disable=not self._live,
            transient=True,  # the result follows
            redirect_stdout=False,
            refresh_per_second=4,
        )

    def __enter__(self) -> Self:
        if self._live:
            self._bars.start()
        return self

    def __exit__(self, *_: object) -> None:
        if self._live:
            self._bars.stop()

    def start(self, name: str, total: int, done: int = 0) -> None:
        """Begin a stage, or begin it anew. `done` counts work found in the store."""
        if name in self._stages:
            self._bars.remove_task(self._stages[name].task)
        task = self._bars.add_task(name, total=total, completed=done, estimate="")
        self._stages[name] = _StageProgress(task, total, done, done)
        if not self._live:
            say(f"{name}: {done}/{total}")

    def advance(self, name: str, *, free: bool = False) -> None:
        """Count one piece of work. One that was `free` (cached) is left out of the estimate."""
        stage = self._stages[name]
        stage.done += 1
        stage.done_before += free
        self._bars.update(stage.task, completed=stage.done, estimate=stage.estimate())
        due = stage.done == stage.total or time.monotonic() - stage.printed > _LINE_SECONDS
        if due and not self._live:
            stage.printed = time.monotonic()
            say(f"{name}: {stage.done}/{stage.total} {stage.estimate()}".rstrip())
