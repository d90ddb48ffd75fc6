"""What a run's tasks conclude about one conformer from its stored results."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Literal, TypeVar, get_args

from optbench.records import Outcome

Part = TypeVar("Part")
#: The word that the page shows for a conformer, from the worst to the best.
Status = Literal[
    "raised", "diverged", "failed", "changed", "missed", "strained", "scored", "relaxed",
    "unscored", "settled", "success",
]  # fmt: skip
STATUSES: tuple[str, ...] = get_args(Status)
_FAILURES = ("raised", "diverged", "failed", "changed")


@dataclass(slots=True)
class Assessment:
    """One conformer's outcome, and a part of each task's own type with what that task derives."""

    outcome: Outcome
    parts: dict[type, Any] = field(default_factory=dict)
    status: Status = "unscored"
    reason: str | None = None  # why it failed, or why it is unscored
    badness: float = 0.0  # orders the conformers of one status on the page, the largest first

    def add(self, part: object) -> None:
        """Keep a task's part under its type."""
        self.parts[type(part)] = part

    def part(self, kind: type[Part]) -> Part:
        """Return the part of a task that the run has."""
        found: Part = self.parts[kind]
        return found

    @property
    def has_figures(self) -> bool:
        """Whether it came to an end that the metrics count."""
        return self.status not in (*_FAILURES[:3], "unscored")

    @property
    def failure(self) -> str:
        """The reason why it has no good end, after a word for the kind of cause."""
        kind = self.status if self.status in _FAILURES else "unscored"
        return f"{kind}: {self.reason or 'not reached'}"
