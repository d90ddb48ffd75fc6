"""What a task measures. How that is shown is apart, in `view.py`.

A run has one main task, which may build on another, and any added tasks. The pipeline, the store
and the gate call each method on each of a run's tasks. `RunTask` adds `check` and `begin`, and
`StoredTask` the `name`, `result_type` and `results`. docs/architecture.md shows how to add a task.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from optbench.conformer import ConformerSet
from optbench.datasets.options import SetRequest
from optbench.notices import Notice
from optbench.records import Outcome, Run
from optbench.runs.plan import RunTask
from optbench.store.schema import Body, decode_whole, encode
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Declarations, Tolerances
from optbench.tasks.sample import AssessedRun


class Task(RunTask):
    """One kind of measurement, from reading its set to gating its figures."""

    declared: Declarations[Any]  # its metrics, its counts and its figures for each conformer
    builds_on: Task | None = None  # the task whose stages and metrics its runs also have
    choices: Sequence[Any] = (True,)  # the values of an added task's option
    gates_without_oracle = True  # a run without an oracle has figures for a baseline
    has_other_levels = False  # its starts can be scored at other levels than the set's first
    takes_dihedrals = False  # it reads torsion scans, whose dihedrals --dihedral may name
    has_own_key = False  # JSON and baselines say under its name whether it is the main task

    def read_set(self, request: SetRequest) -> ConformerSet:
        """Read a set for this main task. The set's hash must differ from any other task's."""
        raise NotImplementedError

    def default_oracle(self, request: SetRequest) -> str | None:
        """Return what --oracle is where it is not given, unless that is the set's own engine."""
        return None

    def takes_level(self, request: SetRequest) -> bool:
        """Return whether --level describes the set even where a DFT calculator runs at it."""
        return False

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        """Add the task's part to the assessment of each of a run's conformers."""
        raise NotImplementedError

    def notices(self, summary: AssessedRun) -> Iterable[Notice]:
        """Yield what a reader must know of one run's figures."""
        return ()

    def tolerances(self, baseline: AssessedRun, earlier: Tolerances) -> Tolerances:
        """Return the gate's default rules."""
        return earlier | self.declared.tolerances()

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        """Add the task's result to a conformer's entry in a baseline."""
        if self.result_type is not None:
            entry[self.name] = encode(outcome.result(self.name))

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        """Return an outcome with what `to_baseline` wrote, or raise a `ValueError`."""
        if self.result_type is None:
            return outcome
        return outcome.with_result(self.name, decode_whole(self.result_type, entry.get(self.name)))

    def for_next_baseline(self, old: Outcome, new: Outcome) -> Outcome:
        """Return what a passed check stores for a conformer, where it reused an old result."""
        return new
