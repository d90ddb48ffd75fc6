"""The base class of tasks. A task owns one kind of measurement, from the set to the gate.

A run has one main task, which may build on another, and any added tasks. The pipeline, the store,
the report and the gate call each method below on each of a run's tasks, in that order. A method
that takes what the earlier tasks chose returns it, changed or not. Every method has a default.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from optbench.conformer import Conformer, ConformerSet, Floats, SetInfo
from optbench.engines.base import EngineSpec
from optbench.errors import InputError
from optbench.records import Outcome, Run
from optbench.runs.plan import AbsentCalculator, RunTask
from optbench.store.results import StageResults, TaskResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, decode_whole, encode
from optbench.tables import Table
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Count, Declarations, Figure, Metric

if TYPE_CHECKING:
    from optbench.datasets.options import ReadOptions
    from optbench.tasks.plotting import Plot
    from optbench.tasks.summary import Group, RunSummary


class SetRequest(NamedTuple):
    """The set that a command names, and how to read it."""

    text: str
    trajectories: Path | None
    limit: int | None
    options: ReadOptions
    dihedrals: tuple[tuple[int, ...], ...] = ()  # from --dihedral


class Highlight(NamedTuple):
    """One atom, or a chain of them, to mark on a molecule's drawing."""

    atoms: Sequence[int]
    strength: float  # from 0 to 1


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


class Task(RunTask):
    """One kind of measurement. docs/architecture.md shows how to add one."""

    #: The task whose stages, results and metrics this one's runs also have.
    builds_on: Task | None = None
    #: The values of an added task's option.
    choices: Sequence[Any] = (True,)
    #: Its metrics, its counts and its figures for each conformer.
    declared: Declarations[Any]
    #: The record that it stores for each conformer, if the default methods are to handle that.
    result_type: type | None = None
    #: Whether a run without an oracle has figures that a baseline can hold.
    gates_without_oracle = True
    #: Whether, as a main task, it relaxes under the protocol.
    uses_optimizer = True
    #: Whether, as a main task, its starts can be scored at other levels than the set's first.
    has_other_levels = False
    #: Whether, as a main task, it reads torsion scans, whose dihedrals --dihedral may name.
    takes_dihedrals = False
    #: The title of the table that gives each failed conformer's reason.
    failures_title = "Failed conformers"

    # Reading the set, and storing results.

    def results(self, run: RunStore) -> Sequence[StageResults]:
        if self.result_type is None:
            return ()
        return [TaskResults(run, self, self.result_type)]

    def read_set(self, request: SetRequest) -> ConformerSet:
        """Read a set for this main task. Its hash must differ from any other task's."""
        raise NotImplementedError

    def share_out_level(
        self, calculators: list[EngineSpec | AbsentCalculator], options: ReadOptions
    ) -> tuple[list[EngineSpec | AbsentCalculator], ReadOptions]:
        """Decide whether --level describes the set, as it does by default, or the calculators."""
        return calculators, options

    def choose_oracle(self, data: SetInfo, asked: str | None, *, here: bool = True) -> str | None:
        """Return the engine that scores a set, as `runs.oracle.choose_oracle` does."""
        from optbench.runs.oracle import choose_oracle

        if self.uses_oracle:
            return choose_oracle(data, asked, here=here)
        if asked not in (None, "none"):
            raise InputError(
                f"--task {self.name} compares with the set's own energies, and has no oracle. Drop "
                f"--oracle, or benchmark that program with --calc {asked}."
            )
        return None

    # Deriving figures.

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        """Add the task's part to the assessment of each of a run's conformers."""
        raise NotImplementedError

    def at_step(self, outcome: Outcome, step: int) -> Outcome | None:
        """Return an outcome as it stood at a step of --score-at, if the task is known there."""
        return None

    # Warnings, which every output shows, and notes, which reports show.

    def progress(self, summary: RunSummary, earlier: str) -> str:
        """Say how far an incomplete run has got."""
        run = summary.run
        done = sum(outcome.result(self.name) is not None for outcome in run.outcomes)
        return ", ".join(filter(None, [earlier, f"{done:,} of {len(run.outcomes):,} {self.name}"]))

    def warnings(self, summary: RunSummary) -> Iterable[str]:
        """Yield what a reader must know before using a run's figures."""
        return ()

    def objections(self, summary: RunSummary) -> Iterable[str]:
        """Yield those of a run's warnings that keep it from being a baseline."""
        return ()

    def group_warnings(self, group: Group) -> Iterable[str]:
        """Yield what a reader must know before comparing a group's runs."""
        return ()

    def remarks(self, summary: RunSummary) -> Iterable[str]:
        """Yield clauses that qualify one run's figures."""
        return ()

    def notes(self, group: Group) -> Iterable[str]:
        """Yield sentences that qualify all of a group's figures."""
        return ()

    def own_level_advice(self, group: Group, level: str) -> str:
        """Say, as the main task, how to score a model at the level that it was trained at."""
        return ""

    # Reports.

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        """Return the leaderboard's columns."""
        return earlier

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        """Return the metrics to rank by. Each decides where those before it tie."""
        return earlier

    def compared(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        """Return the columns of the table of paired differences."""
        return earlier or group.headline[:2]

    def tables(self, group: Group) -> Iterable[Table]:
        """Yield the tables that follow the leaderboard. One without rows is left out."""
        return ()

    def leading_means(self) -> Iterable[Metric]:
        """Return means outside the leaderboard for which a note names any ruling molecule."""
        return ()

    def plots(self, group: Group) -> Iterable[Plot]:
        """Yield the plots that the task can draw."""
        return ()

    def run_keys(self, run: Run) -> Body:
        """Return the keys that say, in JSON and in a baseline, whether a run has this task."""
        return {self.name: run.added.get(self.name)} if self.is_added else {}

    def run_details(self, summary: RunSummary) -> Body:
        """Return further keys for a run in JSON. Runs that lack the task get them too."""
        return {}

    def conformer_details(self, assessment: Assessment) -> Body:
        """Return further keys for a conformer in JSON. Runs that lack the task get them too."""
        return {}

    # The HTML page.

    def page_columns(self, group: Group) -> Iterable[Figure]:
        """Yield the task's columns in the table of conformers."""
        return (figure for figure in self.declared.figures if figure.column)

    def hints(self, group: Group) -> Iterable[str]:
        """Yield sentences that explain the leaderboard to a newcomer."""
        return ()

    def profiles(self, group: Group) -> Iterable[Profile]:
        """Yield the curves that the page draws for single molecules."""
        return ()

    def conformer_remarks(self, assessment: Assessment) -> Iterable[str]:
        """Yield what qualifies one conformer's figures."""
        return ()

    def highlights(self, assessment: Assessment) -> Iterable[tuple[Highlight, str]]:
        """Yield the places to mark on a conformer's drawing, the worst first, each with a line."""
        return ()

    def end_positions(self, outcome: Outcome) -> Floats | None:
        """Return the positions to draw over the conformer's reference, if the task moves it."""
        return None

    # The gate.

    def tolerances(
        self, baseline: RunSummary, earlier: dict[Metric | Count, float], given: Iterable[str]
    ) -> dict[Metric | Count, float]:
        """Return the default rules. `given` names those for which the user has set a tolerance."""
        rules = dict(earlier)
        rules.update((m, m.tolerance) for m in self.declared.metrics if m.tolerance is not None)
        rules.update((count, 0.0) for count in self.declared.counts if count.rule)
        return rules

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        """Add the task's result to a conformer's entry in a baseline."""
        if self.result_type is not None:
            entry[self.name] = encode(outcome.result(self.name))

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        """Return an outcome with what `to_baseline` wrote, or raise a `ValueError`.

        `run` has no outcomes yet, and `version` is that of the baseline's format.
        """
        if self.result_type is None:
            return outcome
        return outcome.with_result(self.name, decode_whole(self.result_type, entry.get(self.name)))

    def for_next_baseline(self, old: Outcome, new: Outcome) -> Outcome:
        """Return what a passed check stores for a conformer, where it reused an old result."""
        return new

    def baseline_warnings(self, summary: RunSummary) -> Iterable[str]:
        """Yield what to tell a user who makes this run a baseline, beyond the run's warnings."""
        return ()

    def check_notes(self, baseline: RunSummary, new: RunSummary) -> Iterable[str]:
        """Yield sentences on how a check went."""
        return ()

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterable[str]:
        """Yield a conformer's figures in a few words, for the gate's list of those to blame."""
        for figure in self.declared.figures:
            if figure.column and (value := figure.value(assessment)) is not None:
                yield f"{figure.column.heading} {value:.{figure.column.places}f}"
