"""The metrics of the ∇²DFT paper (Khrabrov et al. 2024, arXiv:2406.14347).

A start s0 has the DFT energy E0, its reference s_opt has E_opt, and the terminal geometry s_T that
a calculator reaches has E_T:

    pct       100 (E0 - E_T) / (E0 - E_opt)
    residual  E_T - E_opt
    diverged  E_T > E0, or there is no E_T
    success   not diverged, and residual < 1 kcal/mol

Where a start is its own reference, any move raises the energy, so there a rise is no divergence.
A broken geometry (see `runs.broken_geometry`) has no E_T. A reference that is another molecule than
its start counts as no reference.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from optbench.conformer import Conformer
from optbench.records import Outcome, Run
from optbench.tasks.assessment import Assessment, Status
from optbench.tasks.declarations import Column, Declarations, Rule
from optbench.units import HARTREE, KCAL_PER_MOL

SUCCESS_KCAL = 1.0  # chemical accuracy
LEAST_GAP = 1e-5 * HARTREE  # where E0 - E_opt is smaller, pct is undefined
CLEARLY_LOWER_KCAL = 0.3  # what two programs may differ by at one geometry
SAME_RMSD = 0.1  # Å, between two geometries that are one conformer


@dataclass(slots=True)
class RelaxationFigures:
    """What the definitions say of one relaxation. None stands for unknown or undefined."""

    outcome: Outcome
    scored: bool = False  # it is in the denominators
    diverged: bool | None = None
    reason: str | None = None  # why it diverged, or why it is unscored
    success: bool | None = None
    pct: float | None = None
    residual_kcal: float | None = None
    energy_drop_kcal: float | None = None
    rmsd: float | None = None
    rmsd_counts: bool = False  # towards the mean
    starts_at_minimum: bool = False  # so pct is undefined
    near_threshold: bool = False  # the oracle's error could decide its success
    raised: bool = False  # it diverged by an error in outside code, not by its chemistry
    broken: bool = False  # its bonds changed, and DFT was skipped or ran out of iterations
    below_reference: bool = False  # its energy shows that its reference is no minimum

    @property
    def status(self) -> Status:
        """The word for how it ended."""
        if self.diverged:
            return "raised" if self.raised else "diverged"
        if self.diverged is None:
            return "unscored"
        return "scored" if self.success is None else "success" if self.success else "missed"


def reference_energy(conformer: Conformer) -> float | None:
    """Return E_opt, or None if the conformer has no reference of its own molecule."""
    return None if conformer.reference_changed else conformer.optimal_energy


def judge(outcome: Outcome, oracle_error: float | None) -> RelaxationFigures:
    """Apply the definitions to one conformer. `oracle_error` is in eV; None means no oracle."""
    relaxation, score = outcome.relaxation, outcome.score
    e_0, e_opt = outcome.conformer.energy, reference_energy(outcome.conformer)
    rmsd = relaxation.rmsd if relaxation and not outcome.conformer.reference_changed else None
    found = RelaxationFigures(outcome, rmsd=rmsd)

    failed = [stage for stage in (relaxation, score) if stage and stage.failure is not None]
    if failed:
        found.diverged, found.reason = True, failed[0].failure
        found.scored = score is not None
        found.broken = score is not None and score.broken
        found.raised = relaxation is not None and relaxation.raised
        found.success = False if found.scored and e_opt is not None else None
        return found
    if score is None or score.energy is None or e_0 is None:
        found.reason = outcome.fault or (None if score is None else "the start has no energy")
        found.rmsd_counts = oracle_error is None
        return found

    e_t, error = score.energy, oracle_error or 0.0
    found.scored = True
    found.energy_drop_kcal = (e_0 - e_t) / KCAL_PER_MOL
    found.starts_at_minimum = e_opt is not None and e_0 - e_opt < LEAST_GAP
    rose = bool(e_t > e_0 + (error if found.starts_at_minimum else 0.0))
    found.diverged = rose and not outcome.conformer.is_minimum
    found.rmsd_counts = not found.diverged
    if found.diverged:
        found.reason = f"the energy rose by {-found.energy_drop_kcal:.3g} kcal/mol"
    if e_opt is not None:
        found.pct = None if found.starts_at_minimum else 100 * (e_0 - e_t) / (e_0 - e_opt)
        found.residual_kcal = (e_t - e_opt) / KCAL_PER_MOL
        found.success = not found.diverged and bool(found.residual_kcal < SUCCESS_KCAL)
        margin = abs(found.residual_kcal - SUCCESS_KCAL) * KCAL_PER_MOL
        found.near_threshold = not found.diverged and bool(margin <= error)
        # A relaxation may well find a lower conformer, but not at the reference's own geometry.
        same_geometry = found.rmsd is not None and found.rmsd < SAME_RMSD
        found.below_reference = same_geometry and bool(found.residual_kcal < -CLEARLY_LOWER_KCAL)
    return found


def assess(run: Run, assessments: Sequence[Assessment]) -> None:
    """Judge each conformer, and set its status."""
    error = None if run.oracle is None else run.oracle.error
    for each in assessments:
        each.add(figures := judge(each.outcome, error))
        each.status, each.reason = figures.status, figures.reason
        rise = figures.energy_drop_kcal and -figures.energy_drop_kcal
        measures = figures.residual_kcal, rise, figures.rmsd, 0.0
        each.badness = next(measure for measure in measures if measure is not None)


def _of_relaxation(name: str) -> Callable[[RelaxationFigures], Any]:
    """Return a function that gives a field of the relaxation, if there is one."""
    return lambda figures: figures.outcome.relaxation and getattr(figures.outcome.relaxation, name)


def _of_end(name: str) -> Callable[[RelaxationFigures], Any]:
    """Return a function that gives a field of a relaxation that reached a terminal geometry."""

    def value(figures: RelaxationFigures) -> Any:
        relaxation = figures.outcome.relaxation
        return getattr(relaxation, name) if relaxation and relaxation.failure is None else None

    return value


def _has_failed(figures: RelaxationFigures) -> bool:
    """Return whether the calculator gave no terminal geometry, or the oracle no energy for it.

    A broken geometry is a result of the calculator, which the rule on changed bonds judges.
    """
    stages = figures.outcome.relaxation, figures.outcome.score
    return not figures.broken and any(stage and stage.failure is not None for stage in stages)


def _has_not_moved(figures: RelaxationFigures) -> bool:
    """Return whether the optimizer took no step from the start of a molecule."""
    relaxation = figures.outcome.relaxation
    ended = relaxation is not None and relaxation.failure is None and relaxation.steps == 0
    return ended and len(figures.outcome.conformer.start) > 1


DECLARED = Declarations(RelaxationFigures)

PCT_SUCCESS = DECLARED.metric(
    "pct_success",
    "share",
    lambda d: d.success,
    Column("pct_success", "%", 1),
    higher_is_better=True,
    tolerance=1.0,
    needs_oracle=True,
    within_noise="derive",
)
PCT_DIV = DECLARED.metric(
    "pct_div",
    "share",
    lambda d: d.diverged if d.scored else None,
    Column("pct_div", "%", 1),
    tolerance=0.5,
    needs_oracle=True,
    within_noise="derive",
)
PCT_T = DECLARED.metric(
    "pct_T",
    "mean",
    lambda d: None if d.diverged else d.pct,
    Column("pct_T", "%", 1),
    higher_is_better=True,
    tolerance=0.5,
    needs_oracle=True,
    within_noise="derive",
)
DECLARED.metric(
    "pct_T_all",
    "mean",
    lambda d: d.pct,
    Column("pct_T_all", "%", 1),
    higher_is_better=True,
    needs_oracle=True,
    within_noise="derive",
    is_compared=False,
    is_unproven=lambda d: d.broken,
)
DECLARED.metric(
    "pct_success_nondiv",
    "share",
    lambda d: None if d.diverged else d.success,
    Column("pct_success_nondiv", "%", 1),
    higher_is_better=True,
    needs_oracle=True,
    within_noise="derive",
    is_compared=False,
)
RESIDUAL = DECLARED.metric(
    "residual_kcal",
    "mean",
    lambda d: None if d.diverged else d.residual_kcal,
    Column("residual", "kcal/mol", 2),
    tolerance=0.1,
    needs_oracle=True,
    within_noise="derive",
)
ENERGY_DROP = DECLARED.metric(
    "energy_drop_kcal",
    "mean",
    lambda d: None if d.diverged else d.energy_drop_kcal,
    Column("energy drop", "kcal/mol", 2),
    higher_is_better=True,
    tolerance=0.1,
    needs_oracle=True,
    within_noise="derive",
)
RMSD = DECLARED.metric(
    "rmsd_mean",
    "mean",
    lambda d: d.rmsd if d.rmsd_counts else None,
    Column("RMSD", "Å", 2),
    tolerance=0.05,
    within_noise="derive",
    ranks_on_equal_terms=True,
)
DECLARED.metric(
    "rmsd_std",
    "std",
    lambda d: d.rmsd if d.rmsd_counts else None,
    Column("RMSD std", "Å", 2),
    is_compared=False,
)
PCT_CONVERGED = DECLARED.metric(
    "pct_converged",
    "share",
    _of_relaxation("converged"),
    Column("converged", "%", 1),
    higher_is_better=True,
    is_cost=True,
    is_compared=False,
)
STEPS = DECLARED.metric(
    "steps_mean",
    "mean",
    _of_end("steps"),
    Column("steps", "mean", 0),
    is_cost=True,
    is_compared=False,
)
FORCE_CALLS = DECLARED.metric(
    "force_calls_mean",
    "mean",
    _of_end("force_calls"),
    Column("force calls", "mean", 0),
    is_cost=True,
)
SECONDS = DECLARED.metric(
    "seconds_mean",
    "mean",
    _of_end("seconds"),
    Column("time", "s each", 2),
    is_cost=True,
    is_repeatable=False,
    is_compared=False,
)

_ANOTHER_MOLECULE = "of {} newly changed, which gives another molecule"
N_SCORED = DECLARED.count("n_scored", lambda d: d.scored)
DECLARED.count("n_unscored", lambda d: d.diverged is None)
DECLARED.count("n_diverged", lambda d: d.diverged)
N_WITHOUT_REFERENCE = DECLARED.count(
    "n_without_reference", lambda d: reference_energy(d.outcome.conformer) is None
)
N_REFERENCE_CHANGED = DECLARED.count(
    "n_reference_changed", lambda d: d.outcome.conformer.reference_changed is not None
)
N_PCT_UNDEFINED = DECLARED.count("n_pct_undefined", lambda d: d.starts_at_minimum)
N_NEAR_THRESHOLD = DECLARED.count("n_near_threshold", lambda d: d.near_threshold)
N_BONDS_CHANGED = DECLARED.count(
    "n_bonds_changed",
    _of_end("bonds_changed"),
    Rule(f"The bonds {_ANOTHER_MOLECULE}", "bonds changed", always_listed=True),
)
N_STEREO_CHANGED = DECLARED.count(
    "n_stereo_changed",
    _of_end("stereo_changed"),
    Rule(f"The stereochemistry {_ANOTHER_MOLECULE}", "stereochemistry changed", always_listed=True),
)
N_RMSD_CUT_SHORT = DECLARED.count("n_rmsd_cut_short", _of_end("rmsd_cut_short"))
N_RAISED = DECLARED.count("n_raised", lambda d: d.raised)
N_BELOW_REFERENCE = DECLARED.count("n_below_reference", lambda d: d.below_reference)
N_FAILED = DECLARED.count(
    "n_failed", _has_failed, Rule("{} newly failed", waived_by=("pct_div", "pct_covered"))
)
N_NOT_MOVED = DECLARED.count(
    "n_not_moved", _has_not_moved, Rule("{} did not move from the start", "did not move")
)
N_BROKEN = DECLARED.count("n_broken", lambda d: d.broken)

EACH_RESIDUAL = DECLARED.figure("residual_kcal", lambda d: d.residual_kcal, RESIDUAL.column)
EACH_PCT = DECLARED.figure("pct", lambda d: d.pct, Column("pct", "%", 1))
EACH_DROP = DECLARED.figure("energy_drop_kcal", lambda d: d.energy_drop_kcal, ENERGY_DROP.column)
EACH_RMSD = DECLARED.figure("rmsd", lambda d: d.rmsd, RMSD.column)
EACH_STEPS = DECLARED.figure("steps", _of_relaxation("steps"), Column("steps", "", 0), is_cost=True)
DECLARED.figure("success", lambda d: d.success)
DECLARED.figure("near_threshold", lambda d: d.near_threshold, is_exported=False)
DECLARED.figure("diverged", lambda d: d.diverged)
DECLARED.figure("raised", lambda d: d.raised)
DECLARED.figure("converged", _of_relaxation("converged"))
DECLARED.figure("force_calls", _of_relaxation("force_calls"), is_exported=False)
DECLARED.figure("seconds", _of_relaxation("seconds"), is_exported=False)
DECLARED.figure("bonds_changed", _of_relaxation("bonds_changed"))
DECLARED.figure("stereo_changed", _of_relaxation("stereo_changed"))
DECLARED.figure("reference_changed", lambda d: d.outcome.conformer.reference_changed)
DECLARED.figure("rmsd_cut_short", _of_relaxation("rmsd_cut_short"), is_exported=False)
