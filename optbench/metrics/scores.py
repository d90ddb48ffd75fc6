"""The benchmark's metrics, after the ∇²DFT paper (Khrabrov et al. 2024, arXiv:2406.14347).

A start s0 has the DFT energy E0, its reference s_opt has E_opt, and the terminal geometry s_T that
a calculator reaches has E_T:

    pct       100 (E0 - E_T) / (E0 - E_opt)
    residual  E_T - E_opt
    diverged  E_T > E0, or there is no E_T
    success   not diverged, and residual < 1 kcal/mol
    settled   not diverged, and strain < 1 kcal/mol

In a set of minima any move raises the energy, so there a rise is no divergence.

`judge` applies these to one conformer. Each metric of a run is a statistic of one term per
conformer, and a conformer whose term is None is outside that metric's denominator.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

from optbench.metrics.drift import SAME_RMSD, Drift, compare_conformers, drift_of, is_strained
from optbench.records import Outcome, Run
from optbench.units import HARTREE, KCAL_PER_MOL

SUCCESS_KCAL = 1.0  # chemical accuracy
CLEARLY_LOWER_KCAL = 0.3  # what two programs may differ by at one geometry
LEAST_GAP = 1e-5 * HARTREE  # where E0 - E_opt is less, pct is undefined


@dataclass(slots=True)
class Verdict:
    """What the definitions say of one conformer. None stands for unknown or undefined."""

    outcome: Outcome
    scored: bool = False  # it is in the denominators
    diverged: bool | None = None
    reason: str | None = None  # why it diverged, or why it is unscored
    success: bool | None = None
    pct: float | None = None
    residual_kcal: float | None = None
    energy_drop_kcal: float | None = None
    rmsd: float | None = None
    rmsd_counts: bool = False
    starts_at_minimum: bool = False  # so pct is undefined
    near_threshold: bool = False  # the oracle's error could decide its success
    raised: bool = False  # it diverged by an error in outside code, not by its chemistry
    strain_kcal: float | None = None
    gap_kcal: float | None = None  # the residual less the strain: from s_opt to its own minimum
    settled: bool | None = None
    drift: Drift = field(default_factory=Drift)  # from a minimum

    @property
    def failure(self) -> str:
        """Why it has no good end, after a word for the kind of cause."""
        kind = "raised" if self.raised else "diverged" if self.diverged else "unscored"
        if self.drift.covered is False and not self.diverged:
            kind = "changed"
        return f"{kind}: {self.reason or 'not reached'}"


def judge(outcome: Outcome, oracle_error: float | None) -> Verdict:
    """Apply the definitions to one conformer. `oracle_error` is in eV; None means no oracle."""
    verdict, relaxation = _by_energy(outcome, oracle_error), outcome.relaxation
    if outcome.strain is not None and verdict.scored:
        if outcome.strain.energy is not None:
            verdict.strain_kcal = outcome.strain.energy / KCAL_PER_MOL
        small = verdict.strain_kcal is not None and verdict.strain_kcal < SUCCESS_KCAL
        unproven = outcome.strain.lower_bound or outcome.strain.bonds_changed
        verdict.settled = small and not unproven and not verdict.diverged
        if verdict.residual_kcal is not None and (own := own_strain(verdict)) is not None:
            verdict.gap_kcal = verdict.residual_kcal - own
    if outcome.conformer.is_minimum and relaxation is not None:
        verdict.drift, verdict.rmsd_counts = drift_of(relaxation), relaxation.failure is None
        if not verdict.drift.covered and verdict.reason is None:
            what = "bonds" if relaxation.bonds_changed else "stereochemistry"
            verdict.reason = f"it ended with other {what}"
    return verdict


def own_strain(verdict: Verdict) -> float | None:
    """Return the strain in kcal/mol, unless the oracle's descent ended as another molecule."""
    strain = verdict.outcome.strain
    return None if strain is None or strain.bonds_changed else verdict.strain_kcal


def has_failed(verdict: Verdict) -> bool:
    """Return whether the calculator gave no terminal geometry, or the oracle no energy for it."""
    stages = verdict.outcome.relaxation, verdict.outcome.score
    return any(stage is not None and stage.failure is not None for stage in stages)


def has_not_moved(verdict: Verdict) -> bool:
    """Return whether the optimizer took no step from the start of a molecule."""
    relaxation = verdict.outcome.relaxation
    ended = relaxation is not None and relaxation.failure is None and relaxation.steps == 0
    return ended and len(verdict.outcome.conformer.start) > 1


def below_reference(verdicts: Sequence[Verdict]) -> list[Verdict]:
    """Return the conformers whose energy shows that their reference is no minimum.

    A relaxation may well find a lower conformer. So one counts if it ends clearly lower at nearly
    the reference's geometry, or if, in a set of minima, at least half of all end clearly lower.
    """
    scored = [v for v in verdicts if v.residual_kcal is not None]
    lower = [v for v in scored if (v.residual_kcal or 0) < -CLEARLY_LOWER_KCAL]
    if lower and lower[0].outcome.conformer.is_minimum and 2 * len(lower) >= len(scored):
        return lower
    return [v for v in lower if v.rmsd is not None and v.rmsd < SAME_RMSD]


def _by_energy(outcome: Outcome, oracle_error: float | None) -> Verdict:
    relaxation, score = outcome.relaxation, outcome.score
    e_0, e_opt = outcome.conformer.energy, outcome.conformer.optimal_energy
    verdict = Verdict(outcome, rmsd=relaxation.rmsd if relaxation else None)

    failed = [stage for stage in (relaxation, score) if stage and stage.failure is not None]
    if failed:
        verdict.diverged, verdict.reason = True, failed[0].failure
        verdict.scored = score is not None
        verdict.raised = relaxation is not None and relaxation.raised
        verdict.success = False if verdict.scored and e_opt is not None else None
        return verdict
    if score is None or score.energy is None or e_0 is None:
        verdict.reason = outcome.fault or (None if score is None else "the start has no energy")
        verdict.rmsd_counts = oracle_error is None
        return verdict

    e_t, error = score.energy, oracle_error or 0.0
    verdict.scored = True
    verdict.energy_drop_kcal = (e_0 - e_t) / KCAL_PER_MOL
    verdict.starts_at_minimum = e_opt is not None and e_0 - e_opt < LEAST_GAP
    rose = bool(e_t > e_0 + (error if verdict.starts_at_minimum else 0.0))
    verdict.diverged = rose and not outcome.conformer.is_minimum
    verdict.rmsd_counts = not verdict.diverged
    if verdict.diverged:
        verdict.reason = f"the energy rose by {-verdict.energy_drop_kcal:.3g} kcal/mol"
    if e_opt is not None:
        verdict.pct = None if verdict.starts_at_minimum else 100 * (e_0 - e_t) / (e_0 - e_opt)
        verdict.residual_kcal = (e_t - e_opt) / KCAL_PER_MOL
        verdict.success = not verdict.diverged and bool(verdict.residual_kcal < SUCCESS_KCAL)
        margin = abs(verdict.residual_kcal - SUCCESS_KCAL) * KCAL_PER_MOL
        verdict.near_threshold = not verdict.diverged and bool(margin <= error)
    return verdict


def is_success(outcome: Outcome, oracle_error: float | None) -> bool | None:
    """Return whether a conformer succeeded, or None if it is unscored or has no E_opt."""
    return judge(outcome, oracle_error).success


def judge_run(run: Run, step: int | None = None) -> list[Verdict]:
    """Judge each conformer of a run at its last step, or at one step of `Protocol.score_at`."""
    error = None if run.oracle is None else run.oracle.error
    verdicts = [judge(o if step is None else _at_step(o, step), error) for o in run.outcomes]
    if run.minima and step is None:
        compare_conformers(run.outcomes, [verdict.drift for verdict in verdicts])
    return verdicts


def _at_step(outcome: Outcome, step: int) -> Outcome:
    """Return the outcome as far as its energy is known at an earlier step."""
    relaxation, score = outcome.relaxation, outcome.step_scores.get(step)
    raised = score and relaxation and relaxation.raised and step not in relaxation.snapshots
    return replace(outcome, relaxation=relaxation if raised else None, score=score, strain=None)


@dataclass(frozen=True)
class Metric:
    """A statistic of one term per conformer. The terms of a share are true or false."""

    statistic: Literal["share", "mean", "std"]
    term: Callable[[Verdict], float | None]
    higher_is_better: bool
    least: float = -math.inf  # that a mean can be


def _cost(name: str) -> Callable[[Verdict], float | None]:
    """Return a term for the relaxations that reached a terminal geometry."""

    def term(verdict: Verdict) -> float | None:
        relaxation = verdict.outcome.relaxation
        return getattr(relaxation, name) if relaxation and relaxation.failure is None else None

    return term


def _converged(verdict: Verdict) -> bool | None:
    relaxation = verdict.outcome.relaxation
    return None if relaxation is None else relaxation.converged


def _size(term: float | None) -> float | None:
    return term and abs(term)


PAPER_METRICS = {
    "pct_T": Metric("mean", lambda v: None if v.diverged else v.pct, True),
    "pct_T_all": Metric("mean", lambda v: v.pct, True),
    "pct_success": Metric("share", lambda v: v.success, True),
    "pct_success_nondiv": Metric("share", lambda v: None if v.diverged else v.success, True),
    "pct_div": Metric("share", lambda v: v.diverged if v.scored else None, False),
    "residual_kcal": Metric("mean", lambda v: None if v.diverged else v.residual_kcal, False),
    "energy_drop_kcal": Metric("mean", lambda v: None if v.diverged else v.energy_drop_kcal, True),
    "rmsd_mean": Metric("mean", lambda v: v.rmsd if v.rmsd_counts else None, False, 0.0),
    "rmsd_std": Metric("std", lambda v: v.rmsd if v.rmsd_counts else None, False, 0.0),
    "pct_converged": Metric("share", _converged, True),
    "steps_mean": Metric("mean", _cost("steps"), False, 0.0),
    "force_calls_mean": Metric("mean", _cost("force_calls"), False, 0.0),
    "seconds_mean": Metric("mean", _cost("seconds"), False, 0.0),
}
STRAIN_METRICS = {
    "strain_kcal": Metric("mean", lambda v: None if v.diverged else own_strain(v), False, 0.0),
    "pct_settled": Metric("share", lambda v: v.settled, True),
    "gap_kcal": Metric("mean", lambda v: None if v.diverged else v.gap_kcal, False),
}
MINIMA_METRICS = {
    "pct_covered": Metric("share", lambda v: v.drift.covered, True),
    "tfd_mean": Metric("mean", lambda v: v.drift.tfd, False, 0.0),
    "dde_mae_kcal": Metric("mean", lambda v: _size(v.drift.dde_kcal), False, 0.0),
    "bond_rms_mean": Metric("mean", lambda v: v.drift.bond_rms, False, 0.0),
    "angle_rms_mean": Metric("mean", lambda v: v.drift.angle_rms, False, 0.0),
    "torsion_rms_mean": Metric("mean", lambda v: v.drift.torsion_rms, False, 0.0),
    "pct_lowest_kept": Metric("share", lambda v: v.drift.lowest_kept, True),
    "pct_merged": Metric("share", lambda v: v.drift.merged, False),
}
METRICS = PAPER_METRICS | STRAIN_METRICS | MINIMA_METRICS


def value(name: str, verdicts: Sequence[Verdict]) -> float | None:
    """Return one metric, or None if there is nothing to average."""
    metric = METRICS[name]
    terms = [term for term in map(metric.term, verdicts) if term is not None]
    if not terms:
        return None
    if metric.statistic == "share":
        return 100 * math.fsum(terms) / len(terms)
    mean = math.fsum(terms) / len(terms)
    if metric.statistic == "std":
        return math.sqrt(math.fsum((term - mean) ** 2 for term in terms) / len(terms))
    return mean


def counts(verdicts: Sequence[Verdict]) -> dict[str, int]:
    """Count the conformers, and those that a reader of the metrics should know about."""
    relaxations = [v.outcome.relaxation for v in verdicts if v.outcome.relaxation]
    strains = [
        v.outcome.strain for v in verdicts if v.outcome.strain and v.outcome.strain.gradients
    ]
    return {
        "n": len(verdicts),
        "n_scored": sum(v.scored for v in verdicts),
        "n_unscored": sum(v.diverged is None for v in verdicts),
        "n_diverged": sum(v.diverged is True for v in verdicts),
        "n_without_reference": sum(v.outcome.conformer.optimal_energy is None for v in verdicts),
        "n_pct_undefined": sum(v.starts_at_minimum for v in verdicts),
        "n_near_threshold": sum(v.near_threshold for v in verdicts),
        "n_bonds_changed": sum(relaxation.bonds_changed for relaxation in relaxations),
        "n_rmsd_cut_short": sum(relaxation.rmsd_cut_short for relaxation in relaxations),
        "n_stereo_changed": sum(relaxation.stereo_changed for relaxation in relaxations),
        "n_raised": sum(v.raised for v in verdicts),
        "n_strain_lower_bound": sum(strain.lower_bound for strain in strains),
        "n_strain_failed": sum(strain.energy is None for strain in strains),
        "n_covered": sum(v.drift.covered is True for v in verdicts),
        "n_without_tfd": sum(v.drift.covered is True and v.drift.tfd is None for v in verdicts),
        "n_dde": sum(v.drift.dde_kcal is not None for v in verdicts),
        "n_dde_alone": sum(v.drift.no_dde == "alone" for v in verdicts),
        "n_dde_no_energy": sum(v.drift.no_dde == "no energy" for v in verdicts),
        "n_dde_no_zero": sum(v.drift.no_dde == "no zero" for v in verdicts),
        "n_not_minima": sum(is_strained(v.outcome.conformer) for v in verdicts),
        "n_below_reference": len(below_reference(verdicts)),
        "n_failed": sum(map(has_failed, verdicts)),
        "n_not_moved": sum(map(has_not_moved, verdicts)),
        "n_strain_bonds_changed": sum(strain.bonds_changed for strain in strains),
    }


def run_counts(run: Run, verdicts: Sequence[Verdict]) -> dict[str, int]:
    """Return the counts of a whole run, with the records that never became conformers."""
    return {**counts(verdicts), "n_skipped": len(run.skipped)}


def conformer_figures(verdict: Verdict) -> dict[str, Any]:
    """Return what a run says of one conformer."""
    conformer, relaxation = verdict.outcome.conformer, verdict.outcome.relaxation
    strain = verdict.outcome.strain
    relaxed = ("steps", "converged", "force_calls", "seconds", "bonds_changed", "rmsd_cut_short")
    return {
        "id": conformer.id,
        "smiles": conformer.smiles,
        "pct": verdict.pct,
        "residual_kcal": verdict.residual_kcal,
        "energy_drop_kcal": verdict.energy_drop_kcal,
        "rmsd": verdict.rmsd,
        "success": verdict.success,
        "near_threshold": verdict.near_threshold,
        "diverged": verdict.diverged,
        "reason": verdict.reason,
        **{name: relaxation and getattr(relaxation, name) for name in relaxed},
        "stereo_changed": relaxation and relaxation.stereo_changed,
        "raised": verdict.raised,
        "strain_kcal": verdict.strain_kcal,
        "strain_lower_bound": strain and strain.lower_bound,
        "strain_bonds_changed": strain and strain.bonds_changed,
        "strain_gradients": strain and strain.gradients,
        "gap_kcal": verdict.gap_kcal,
        "tfd": verdict.drift.tfd,
        "dde_kcal": verdict.drift.dde_kcal,
    }


def run_metrics(run: Run) -> dict[str, float | None]:
    """Return the counts and metrics of `run`, under the names that the JSON report uses.

    >>> success = optbench.run_metrics(optbench.load_runs("runs")[0])["pct_success"]
    """
    verdicts = judge_run(run)
    return {**run_counts(run, verdicts), **{name: value(name, verdicts) for name in METRICS}}
