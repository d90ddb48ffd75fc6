"""The task `minima`. It builds on `relaxation`, with each start as its own reference."""

from __future__ import annotations

import statistics
from collections.abc import Iterator, Sequence
from dataclasses import replace

from optbench.conformer import ConformerSet
from optbench.datasets.options import SetRequest
from optbench.errors import InputError
from optbench.geomopt.optimizers import ESCAPE_SADDLES
from optbench.notices import Notice, codes_of, notice
from optbench.records import Outcome, Run
from optbench.runs.plan import Plan, RunContext, Work
from optbench.store.schema import Body
from optbench.tasks.assessment import Assessment
from optbench.tasks.base import Task
from optbench.tasks.declarations import Figure, Metric, Tolerances
from optbench.tasks.minima import metrics
from optbench.tasks.minima.conformer_energies import compare_conformers
from optbench.tasks.minima.metrics import Drift
from optbench.tasks.relaxation import metrics as relaxation
from optbench.tasks.relaxation.metrics import CLEARLY_LOWER_KCAL, RelaxationFigures
from optbench.tasks.relaxation.task import RELAXATION, below_reference
from optbench.tasks.sample import AssessedRun
from optbench.units import BOHR, HARTREE

CONVERGED_TOLERANCE = 25.0  # points; a relaxation that stops early seems to drift less
_FAR_OFF_KCAL = 3.0  # of ΔΔE


class MinimaTask(Task):
    """Relaxes from each DFT minimum, and measures the drift in geometry and conformer energies."""

    name = "minima"
    builds_on = RELAXATION
    declared = metrics.DECLARED
    needs_whole_set = has_own_key = escapes_saddles = True

    def read_set(self, request: SetRequest) -> ConformerSet:
        from optbench.datasets.load import load_set

        text, paths, limit, options, _ = request
        found = load_set(text, trajectories=paths, limit=limit, options=options, minima=True)
        return with_geometry_level(found, request, self.name)

    def default_oracle(self, request: SetRequest) -> str | None:
        # A set that was built for this task has every energy that its figures need.
        return "none" if _build_record(request).get("task") == self.name else None

    def check(self, plan: Plan) -> None:
        if plan.oracle is not None and "minima-of-another-level" in codes_of(plan.data.warnings):
            raise InputError(
                f"This set was built with --geometry-level, so its geometries are no minima of "
                f"{plan.data.info.level}, and an oracle cannot score against them. Run without an "
                "oracle, or build the set without --geometry-level."
            )
        if plan.oracle is not None and "relative-energies" in codes_of(plan.data.warnings):
            raise InputError(
                "This set's energies are relative, so an oracle's total energies cannot be set "
                "against them. Run with --oracle none for ΔΔE from the file, or with --energy-unit "
                "ignore to have the oracle compute the energies of the minima."
            )

    def begin(self, context: RunContext) -> Work:
        from optbench.tasks.minima.jobs import measure_drift
        from optbench.tasks.relaxation.stages import RelaxAndScore

        return RelaxAndScore(context, measure_drift)

    def assess(self, run: Run, assessments: Sequence[Assessment]) -> None:
        drifts = list(map(_assess_alone, assessments))
        compare_conformers([each.outcome for each in assessments], drifts)
        # One relaxation may find a lower conformer, but not half of all that start at minima.
        scored = [
            d for a in assessments if (d := a.part(RelaxationFigures)).residual_kcal is not None
        ]
        lower = [d for d in scored if (d.residual_kcal or 0) < -CLEARLY_LOWER_KCAL]
        if 2 * len(lower) >= len(scored):
            for figures in lower:
                figures.below_reference = True

    def notices(self, summary: AssessedRun) -> Iterator[Notice]:
        yield from stopped_early(summary)
        yield from summary.notice_of("failures-left-out", relaxation.N_FAILED)
        limit = metrics.LARGEST_FORCE * BOHR / HARTREE
        yield from summary.notice_of("forces-not-of-minima", metrics.N_NOT_MINIMA, limit=limit)
        yield from below_reference(summary, "below-minima")
        yield from summary.notice_of("dde-zero-not-covered", metrics.N_DDE_NO_ZERO)
        yield from _far_off(summary)
        yield from worse_than_flat(summary, metrics.DDE_MAE, metrics.EACH_REFERENCE)

    def tolerances(self, baseline: AssessedRun, earlier: Tolerances) -> Tolerances:
        rules = super().tolerances(baseline, earlier)
        rules.pop(relaxation.ENERGY_DROP, None)
        return rules | {relaxation.PCT_CONVERGED: CONVERGED_TOLERANCE}

    def to_baseline(self, outcome: Outcome, entry: Body) -> None:
        from optbench.tasks.minima.baseline import drift_keys

        entry["terminal"] |= drift_keys(outcome)

    def from_baseline(self, entry: Body, outcome: Outcome, run: Run, version: int) -> Outcome:
        from optbench.tasks.minima.baseline import with_drift

        return with_drift(outcome, entry["terminal"])


def with_geometry_level(found: ConformerSet, request: SetRequest, task: str) -> ConformerSet:
    """Return a set with a warning, if it was relaxed at another level than that of its energies."""
    level = found.info.level
    if (relaxed_at := _build_record(request).get("geometry_level", level)) == level:
        return found
    warning = notice("minima-of-another-level", case=task, relaxed_at=relaxed_at, level=level)
    return replace(found, warnings=(*found.warnings, warning))


def _build_record(request: SetRequest) -> Body:
    """Return what `dataset build` recorded in a set's file, or nothing if it is of another kind."""
    from optbench.datasets.file_record import ReadingState
    from optbench.datasets.formats.ase_db import our_metadata
    from optbench.datasets.sources import find_source

    files = find_source(request.text, ReadingState(request.options)).files
    return next((our_metadata(file) for file in files if file.suffix == ".db"), {})


def stopped_early(summary: AssessedRun) -> Iterator[Notice]:
    """Warn if most relaxations were still under way at their last step."""
    relaxations = (outcome.relaxation for outcome in summary.run.outcomes)
    ended = [each for each in relaxations if each and each.failure is None and each.steps]
    early = sum(not each.converged for each in ended)
    if 2 * early > len(ended):
        yield notice("stopped-early", label=summary.label, early=early, n=len(ended))


def _far_off(summary: AssessedRun) -> Iterator[Notice]:
    """Name the conformers with the largest errors of ΔΔE."""
    drifts = ((each.outcome.conformer.id, each.part(Drift)) for each in summary.in_set_order)
    ids = [id for id, drift in drifts if abs(drift.dde_kcal or 0) > _FAR_OFF_KCAL]
    if ids:
        case = "relaxed" if _may_be_on_saddles(summary.run) else ""
        yield notice("dde-far-off", case=case, label=summary.label, ids=ids, limit=_FAR_OFF_KCAL)


def _may_be_on_saddles(run: Run) -> bool:
    """Return whether a run has relaxations that `--escape-saddles` might lower."""
    relaxations = (outcome.relaxation for outcome in run.outcomes)
    has_moved = any(each and each.steps for each in relaxations)
    return has_moved and not run.protocol.options.get(ESCAPE_SADDLES)


def worse_than_flat(summary: AssessedRun, mae: Metric, reference: Figure) -> Iterator[Notice]:
    """Say if relative energies are further from the reference than zeros would be."""
    scored = [each for each in summary.assessments if mae.term(each) is not None]
    if scored:
        error, flat = summary.value(mae) or 0.0, statistics.fmean(map(reference.value, scored))
        if round(error, 2) > round(flat, 2):
            case = "relaxed" if _may_be_on_saddles(summary.run) else ""
            yield notice("worse-than-flat", case=case, label=summary.label, error=error, flat=flat)


def _assess_alone(assessment: Assessment) -> Drift:
    """Add a conformer's drift to its assessment, and return the drift."""
    end, figures = assessment.outcome.relaxation, assessment.part(RelaxationFigures)
    drift = Drift() if end is None else metrics.drift_of(end)
    drift.has_large_forces = metrics.has_large_forces(assessment.outcome.conformer)
    assessment.add(drift)
    if end is None:
        return drift
    figures.rmsd_counts = end.failure is None
    if not drift.covered and assessment.reason is None:
        what = "bonds" if end.bonds_changed else "stereochemistry"
        assessment.reason = f"it ended with other {what}"
    if not (drift.covered or figures.diverged):
        assessment.status = "changed"
    elif figures.diverged is None:
        assessment.status = "relaxed"
    return drift


MINIMA = MinimaTask()
