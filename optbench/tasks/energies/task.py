"""The task `energies`. What needs workers, RDKit or Matplotlib is imported when it is used."""

from __future__ import annotations

import shlex
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from optbench.conformer import ConformerSet
from optbench.datasets.group_keys import (
    dihedrals_of,
    group_of,
    holding_order,
    parse_dihedrals,
    written,
)
from optbench.engines.base import EngineSpec
from optbench.engines.specs import level_on_own_card
from optbench.errors import InputError, RecordError
from optbench.levels import DFT_ENGINES, is_reference_only
from optbench.progress import say
from optbench.records import Outcome, Protocol, Run
from optbench.runs.plan import AbsentCalculator, Plan, Work
from optbench.store.results import StageResults
from optbench.store.run_store import RunStore
from optbench.store.schema import Body, decode_whole, required
from optbench.tables import Table, number
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Profile, SetRequest, Task
from optbench.tasks.declarations import Count, Metric
from optbench.tasks.energies import metrics, tables, warnings
from optbench.tasks.energies.breakdown import by_bond, by_charge, by_group
from optbench.tasks.energies.metrics import FrameErrors
from optbench.tasks.energies.results import SinglePoint
from optbench.tasks.summary import Group, RunSummary, Sample

if TYPE_CHECKING:
    from optbench.datasets.options import ReadOptions
    from optbench.runs.context import RunContext
    from optbench.tasks.plotting import Plot

_GROUP_KEYS = ("scan", "dihedral", "bond")
_FLAGS = {
    "optimizer": "--optimizer", "options": "--optimizer-option", "steps": "--steps",
    "fmax": "--fmax", "score_at": "--score-at",
}  # fmt: skip


class GroupedFramesTask(Task):
    """What the tasks on groups of frames share as main tasks: their set, and having no oracle."""

    uses_oracle = False
    takes_dihedrals = True
    failures_title = "Frames that are not covered"
    shard_warning = (
        "A shard has only some of a group's frames. Take relative energies from `optbench report`."
    )
    #: Whether every group must be a scan with a dihedral.
    needs_scans = False

    def read_set(self, request: SetRequest) -> ConformerSet:
        from optbench.datasets.frames import load_frames

        if request.trajectories:
            raise InputError(f"--task {self.name} takes all from --data. Drop --trajectories.")
        return load_frames(
            request.text,
            self.name,
            request.limit,
            request.options,
            all_scans=self.needs_scans,
            dihedrals=request.dihedrals,
        )

    def share_out_level(
        self, calculators: list[EngineSpec | AbsentCalculator], options: ReadOptions
    ) -> tuple[list[EngineSpec | AbsentCalculator], ReadOptions]:
        """Give --level to the DFT calculators whose cards state none. Else it describes the set."""
        level = options.level
        dft = [c for c in calculators if isinstance(c, EngineSpec) and c.engine in DFT_ENGINES]
        if level is None or is_reference_only(level) or not dft:
            return calculators, options
        others = [each for each in dft if level_on_own_card(each) not in (None, level)]
        told = ", ".join(f"{each.text} states {level_on_own_card(each)}" for each in others)
        if len(others) == len(dft):
            raise InputError(f"--level is {level}, but {told}. Drop --level, or change the card.")
        if others:
            say(f"Warning: --level {level} is not used for a card that has its own level: {told}.")
        pinned = [
            replace(each, settings={**each.settings, "level": level}, level=level)
            if isinstance(each, EngineSpec) and each in dft and each not in others
            else each
            for each in calculators
        ]
        return pinned, replace(options, level=None)

    def own_level_advice(self, group: Group, level: str) -> str:
        return f"`--calc pyscf --level {shlex.quote(level)}` shows how much that is."


class EnergiesTask(GroupedFramesTask):
    """Computes each frame as it stands, and compares relative energies within each group."""

    name = "energies"
    declared = metrics.DECLARED
    result_type = SinglePoint
    uses_optimizer = False

    def check(self, plan: Plan) -> None:
        usual = vars(Protocol())
        given = [
            _FLAGS[name] for name, value in vars(plan.protocol).items() if value != usual[name]
        ]
        given += ["--keep-trajectories"] * plan.keep_paths
        if plan.task is self and given:
            raise InputError(
                f"--task energies relaxes nothing. Drop {' and '.join(given)}, or use --task "
                "torsions."
            )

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

    def progress(self, summary: RunSummary, earlier: str) -> str:
        done = sum(each.part(FrameErrors).covered is not None for each in summary.assessments)
        return f"{done:,} of {len(summary):,} frames are done"

    def warnings(self, summary: RunSummary) -> Iterable[str]:
        return warnings.of_run(summary)

    def remarks(self, summary: RunSummary) -> Iterable[str]:
        return warnings.remarks(summary)

    def notes(self, group: Group) -> Iterable[str]:
        return warnings.notes(group)

    def headline(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [metrics.MAE, metrics.RMSE, *tables.usual_metrics(group), metrics.PCT_COVERED]

    def ranking(self, group: Group, earlier: list[Metric]) -> list[Metric]:
        return [metrics.MAE, metrics.PCT_COVERED]

    def tables(self, group: Group) -> Iterable[Table]:
        own = tables.charges, tables.bonds, tables.other_figures, tables.worst_molecules
        return (table(group) for table in own)

    def plots(self, group: Group) -> Iterable[Plot]:
        from optbench.tasks.energies.plots import plots

        return plots(group)

    def profiles(self, group: Group) -> Iterable[Profile]:
        from optbench.tasks.energies.plots import profiles

        return profiles(group)

    def run_details(self, summary: RunSummary) -> Body:
        if self not in summary.tasks:
            return {"by_charge": {}, "by_bond": {}, "groups": []}
        return {
            "by_charge": {k: _figures(part) for k, part in summary.derived(by_charge).items()},
            "by_bond": {k: _figures(part) for k, part in summary.derived(by_bond).items()},
            "groups": list(map(vars, summary.derived(by_group))),
        }

    def conformer_details(self, assessment: Assessment) -> Body:
        conformer = assessment.outcome.conformer
        is_scan, name = group_of(conformer)
        if not (is_scan and FrameErrors in assessment.parts):
            return {"scan": None, "dihedral": None, "dihedrals": []}
        dihedrals = dihedrals_of(conformer)
        return {"scan": name, "dihedral": next(iter(dihedrals), None), "dihedrals": dihedrals}

    def hints(self, group: Group) -> Iterator[str]:
        kind = "scan" if tables.has_scans(group) else "molecule"
        yield f"Energies are relative to the frame of each {kind} that the reference puts lowest."
        if metrics.RMSE_OWN_ZERO in group.headline:
            yield "The own-zero RMSE instead shifts each profile to its own minimum."

    def conformer_remarks(self, assessment: Assessment) -> Iterator[str]:
        frame = assessment.part(FrameErrors)
        if frame.is_alone:
            yield "the only frame of its group"
        elif frame.lacks_zero:
            yield "the zero of its group is not covered"
        elif frame.relative_kcal is not None and frame.error_kcal is None:
            yield "the zero of its group"

    def tolerances(
        self, baseline: RunSummary, earlier: dict[Metric | Count, float], given: Iterable[str]
    ) -> dict[Metric | Count, float]:
        rules = super().tolerances(baseline, earlier, given)
        if metrics.PCT_COVERED.name in given:
            del rules[metrics.N_FAILED]  # the user has said how many may fail
        return rules

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        keys = outcome.conformer.keys
        entry |= {key: keys[key] for key in _GROUP_KEYS if "scan" in keys and key in keys}
        if point := outcome.result(self.name):
            entry[self.name] = {k: v for k, v in vars(point).items() if k != "seconds"}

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
        if run.task != self.name:
            return outcome
        point = decode_whole(SinglePoint, required(entry, self.name, Body), seconds=0.0)
        if (point.energy is None) == (point.failure is None):
            raise ValueError(f"`{self.name}` needs either a failure or an energy")
        return outcome.with_result(self.name, point)

    def baseline_warnings(self, summary: RunSummary) -> Iterable[str]:
        return warnings.of_baseline(summary)

    def brief(self, assessment: Assessment, *, with_cost: bool) -> Iterator[str]:
        frame = assessment.part(FrameErrors)
        if frame.error_kcal is not None:
            yield f"error {number(frame.error_kcal, 2, '+')} kcal/mol"
        yield from self.conformer_remarks(assessment)
        if frame.barrier_error_kcal is not None:
            yield f"barrier {number(frame.barrier_error_kcal, 2, '+')}"
        if frame.r2 is not None:
            yield f"R² {number(frame.r2, 2)}"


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


def _figures(sample: Sample) -> Body:
    shown = [metric for metric in metrics.DECLARED.metrics if not metric.is_cost]
    return {
        "n": len(sample),
        **{metric.name: sample.value(metric) for metric in shown},
        "intervals": {metric.name: sample.interval(metric) for metric in shown},
    }


ENERGIES = EnergiesTask()
