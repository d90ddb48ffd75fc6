"""How a task's results are shown. A task without a view of its own gets these defaults.

Reports call each method on the view of each of a run's tasks, in order. A method that takes what
the earlier views chose returns that, changed or not.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, NamedTuple

from optbench.conformer import Conformer
from optbench.notices import Notice
from optbench.store.schema import Body
from optbench.tables import Table
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.declarations import Figure, Metric
from optbench.tasks.summary import Group, RunSummary

if TYPE_CHECKING:
    from optbench.tasks.plotting import Plot


class Highlight(NamedTuple):
    """One atom, or a chain of them, to mark on a molecule's drawing."""

    atoms: Sequence[int]
    strength: float  # from 0 to 1
    excess_length: float | None = None  # of a bond: by how many Å it is too long


class Profile(NamedTuple):
    """Curves over one axis, which the page draws beside a molecule."""

    title: str
    caption: str
    conformer: Conformer
    marked: Sequence[int]  # a chain of its atoms
    x_label: str
    y_label: str
    score_label: str
    x: Sequence[float]  # in rising order
    reference: Sequence[float]
    curves: Sequence[Sequence[float | None]]  # one for each run of the group
    scores: Sequence[float | None]  # each run's error. The page puts the largest first


class View:
    """One task's columns, tables, plots, JSON keys and drawings."""

    failures_title = "Failed conformers"  # of the table that gives each one's reason
    leading_means: Sequence[Metric] = ()  # outside the leaderboard; checked for outliers too
    deciding: Sequence[Metric] = ()  # means in which every run is set against the best

    def __init__(self, task: Task) -> None:
        self.task = task

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        """Return the leaderboard's columns."""
        return [*earlier, *(metric for metric in self.task.declared.metrics if not metric.is_cost)]

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        """Return the metrics to rank by. Each decides where those before it tie."""
        return earlier or group.headline

    def compared(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        """Return the metrics of the verdict and of the paired differences."""
        return earlier or group.headline[:2]

    def notices(self, group: Group) -> Iterable[Notice]:
        """Yield what concerns a group's runs together, and the leaderboard's legend."""
        return ()

    def tables(self, group: Group) -> Iterable[Table]:
        """Yield the tables that follow the leaderboard. A table without rows is left out."""
        return ()

    def beside_published(self, group: Group) -> Table | None:
        """Return the runs above published rows, unless those come from the card of the set."""
        return None

    def published_rows(self) -> list[Body]:
        """Return that table's published rows, each with a `model`, `training` and `source`."""
        return []

    def plots(self, group: Group) -> Iterable[Plot]:
        """Yield the plots that the task can draw."""
        return ()

    def profiles(self, group: Group) -> Iterable[Profile]:
        """Yield the curves that the page draws for single molecules."""
        return ()

    def page_columns(self, group: Group) -> Iterable[Figure]:
        """Yield the task's columns in the page's table of conformers."""
        return (figure for figure in self.task.declared.figures if figure.column)

    def conformer_notices(self, assessment: Assessment) -> Iterable[Notice]:
        """Yield what qualifies one conformer's figures."""
        return ()

    def highlights(self, assessment: Assessment) -> Iterable[tuple[Highlight, str]]:
        """Yield the places to mark on a conformer's drawing, the worst first, each with a line."""
        return ()

    def run_details(self, summary: RunSummary) -> Body:
        """Return further keys for a run in JSON. Runs that lack the task get them too."""
        return {}

    def conformer_details(self, assessment: Assessment) -> Body:
        """Return further keys for a conformer in JSON. Runs that lack the task get them too."""
        return {}

    def check_notices(self, baseline: RunSummary, new: RunSummary) -> Iterable[Notice]:
        """Yield how a check went."""
        return ()

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterable[str]:
        """Yield a conformer's figures in a few words, for the gate's list of those to blame."""
        for figure in self.task.declared.figures:
            if figure.column and (value := figure.value(assessment)) is not None:
                yield f"{figure.column.heading} {value:.{figure.column.places}f}"
