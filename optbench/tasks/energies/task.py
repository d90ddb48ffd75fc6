"""The task `energies`. What needs workers or RDKit is imported when it is used."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

from optbench.conformer import ConformerSet
from optbench.datasets.group_keys import (
    group_of,
    holding_order,
    parse_dihedrals,
    written,
)
from optbench.datasets.options import SetRequest
from optbench.errors import InputError, RecordError
from optbench.notices import Notice, notice
from optbench.records import Outcome, Protocol, Run
from optbench.runs.plan import Plan, RunContext, Work
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, decode_whole, required
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.energies import metrics
from optbench.tasks.energies.angles import jumps_at_top
from optbench.tasks.energies.metrics import FrameErrors, SinglePoint
from optbench.tasks.minima.task import worse_than_flat
from optbench.tasks.sample import AssessedRun

_GROUP_KEYS = ("scan", "dihedral", "bond")
_FLAGS = {
    "optimizer": "--optimizer", "options": "--optimizer-option", "steps": "--steps",
    "fmax": "--fmax", "score_at": "--score-at",
}  # fmt: skip


class GroupedFramesTask(Task):
    """What the tasks on groups of frames share as main tasks: their set, and having no oracle."""

    uses_oracle = False
    takes_dihedrals = needs_whole_set = True
    #: Whether every group must be a scan with a dihedral.
    needs_scans = False

    def read_set(self, request: SetRequest) -> ConformerSet:
        from optbench.datasets.frames import load_frames

        return load_frames(
            request.text,
            self.name,
            request.limit,
            request.options,
            all_scans=self.needs_scans,
            dihedrals=request.dihedrals,
        )


class SinglePointTask(Task):
    """What the tasks that compute each geometry as it stands share."""

    uses_oracle = uses_optimizer = False

    def check(self, plan: Plan) -> None:
        usual = vars(Protocol())
        given = [
            _FLAGS[name] for name, value in vars(plan.protocol).items() if value != usual[name]
        ]
        given += ["--keep-trajectories"] * plan.keep_paths
        if plan.task is self and given:
            end = ", or use --task torsions." if self.takes_dihedrals else "."
            raise InputError(f"--task {self.name} relaxes nothing. Drop {' and '.join(given)}{end}")

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        if point := outcome.result(self.name):
            entry[self.name] = {k: v for k, v in vars(point).items() if k != "seconds"}

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        assert self.result_type is not None
        point: SinglePoint = decode_whole(
            self.result_type, required(entry, self.name, Body), seconds=0.0
        )
        if (point.energy is None) == (point.failure is None):
            raise ValueError(f"`{self.name}` needs either a failure or an energy")
        return outcome.with_result(self.name, point)


class EnergiesTask(GroupedFramesTask, SinglePointTask):
    """Computes each frame as it stands, and compares relative energies within each group."""

    name = "energies"
    declared = metrics.DECLARED
    result_type = SinglePoint

    def results(self, run: RunStore) -> Sequence[StageResults]:
        return super().results(run) if run.task == self.name else ()

    def begin(self, context: RunContext) -> Work | None:
        from optbench.tasks.energies.stages import Computing

        if context.plan.task is not self or context.calculator.spec is None:
            return None
        return Computing(context, context.run.results_of(self))

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        for each in assessments:
            _assess_alone(each, run.task)
        for frames in metrics.groups_of(assessments):
            metrics.compare_frames([each.part(FrameErrors) for each in frames])
        for each in assessments:
            each.badness = abs(each.part(FrameErrors).error_kcal or 0.0)

    def notices(self, summary: AssessedRun) -> Iterator[Notice]:
        label, frames = summary.label, [each.part(FrameErrors) for each in summary.in_set_order]
        if lost := sum(frame.covered is False for frame in frames):
            yield notice("frames-not-covered", label=label, lost=lost, n=len(frames))
        yield from summary.notice_of("frames-raised", metrics.N_RAISED)
        zeros = [frame for frame in frames if frame.r2 is not None]
        flat = [group_of(frame.conformer)[1] for frame in frames if frame.is_flat]
        if 2 * len(flat) > len(zeros):
            yield notice("flat-energies", label=label, groups=flat)
        if names := [group_of(zero.conformer)[1] for zero in zeros if zero.is_reversed]:
            median = statistics.median(0.0 if z.is_reversed else z.r2 or 0.0 for z in zeros)
            yield notice(
                "negative-correlation", label=label, groups=names, n=len(zeros), median=median
            )
        yield from summary.notice_of("zero-not-covered", metrics.N_NO_ZERO)
        groups = metrics.groups_of(summary.in_set_order)
        scans = ([each.outcome.conformer for each in members] for members in groups)
        if names := [group_of(scan[0])[1] for scan in scans if jumps_at_top(scan)]:
            yield notice("barrier-skipped", scans=names)
        yield from worse_than_flat(summary, metrics.MAE, metrics.EACH_REFERENCE)
        if not summary.count(metrics.N_RELATIVE):
            yield notice("baseline-has-no-errors")

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        keys = outcome.conformer.keys
        entry |= {key: keys[key] for key in _GROUP_KEYS if "scan" in keys and key in keys}
        super().to_baseline(outcome, entry)

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        conformer = outcome.conformer
        if conformer.energy is None:
            raise ValueError("`start` has no energy")
        keys = {key: required(entry, key, str) for key in _GROUP_KEYS if key in entry}
        try:
            if "dihedral" in keys:
                dihedrals = parse_dihedrals(keys["dihedral"])
                if max(map(max, dihedrals)) >= len(conformer.start):
                    raise ValueError("its dihedral is not among its atoms")
                if run.task != self.name and holding_order(dihedrals) is None:
                    raise ValueError("its dihedrals cannot be held together")
                keys["dihedral"] = written(dihedrals)
        except RecordError as error:
            raise ValueError(str(error)) from None
        outcome = replace(outcome, conformer=replace(conformer, keys=keys))
        return (
            super().from_baseline(entry, outcome, run, version)
            if run.task == self.name
            else outcome
        )


def _assess_alone(assessment: Assessment, task: str) -> None:
    """Add what a frame's own result shows: its single point, or its relaxation."""
    outcome = assessment.outcome
    assessment.add(frame := FrameErrors(outcome.conformer))
    if (result := outcome.result(task)) is None:
        assessment.reason = outcome.fault
        return
    frame.failed, frame.raised, frame.seconds = (
        result.failure is not None,
        result.raised,
        result.seconds,
    )
    end = outcome.relaxation
    if frame.failed:
        assessment.status, assessment.reason = (
            "raised" if frame.raised else "failed",
            result.failure,
        )
    elif end and (end.bonds_changed or end.stereo_changed):
        what = "bonds" if end.bonds_changed else "stereochemistry"
        assessment.status, assessment.reason = "changed", f"it ended with other {what}"
    else:
        assessment.status, frame.energy = "scored", result.energy
    frame.covered = frame.energy is not None


ENERGIES = EnergiesTask()
