"""The gate's rules, and what they find when a run is set against its baseline."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from statistics import fmean

from optbench.errors import InputError
from optbench.gate.best import PAIRED, UNSTORED, Baseline, Standing
from optbench.gate.flags import FLAGS
from optbench.metrics.scores import METRICS, MINIMA_METRICS, STRAIN_METRICS, Verdict, judge_run
from optbench.records import Run
from optbench.report.notes import incompleteness, run_warnings
from optbench.report.summary import Entry, Sample
from optbench.runs.leakage import first_few

# By how much each metric may get worse, in its own unit.
TOLERANCES = {
    "pct_success": 1.0,
    "pct_div": 0.5,
    "pct_T": 0.5,
    "residual_kcal": 0.1,
    "energy_drop_kcal": 0.1,
    "rmsd_mean": 0.05,
    "pct_settled": 1.0,
    "strain_kcal": 0.1,
    "pct_covered": 0.5,
    "tfd_mean": 0.005,
    "dde_mae_kcal": 0.05,
    "bond_rms_mean": 0.001,
    "angle_rms_mean": 0.1,
    "torsion_rms_mean": 1.0,
    **dict.fromkeys(FLAGS, 0.0),
}
FORCE_CHECK = "force_check"  # the rule that the calculator passes the preflight test of its forces
_CONVERGED_FROM_MINIMA = 25.0  # points; a relaxation that stops early seems to drift less
_SCORED = (
    "pct_T", "pct_T_all", "pct_success", "pct_success_nondiv", "pct_div", "residual_kcal",
    "energy_drop_kcal",
)  # fmt: skip
_ALWAYS_LISTED = ("n_bonds_changed", "n_stereo_changed")
_ROUNDING = 1e-6  # of a baseline's figures, so that a tolerance of 0 passes an unchanged run


@dataclass(frozen=True)
class Rules:
    """The user's tolerances and absolute limits, by metric."""

    tolerances: Mapping[str, float] = field(default_factory=dict)
    minima: Mapping[str, float] = field(default_factory=dict)
    maxima: Mapping[str, float] = field(default_factory=dict)
    accept: bool = False  # whatever was lost, if it keeps the absolute limits

    def __post_init__(self) -> None:
        for flag, given, known in (
            ("--tolerance", self.tolerances, [*PAIRED, *FLAGS, FORCE_CHECK]),
            ("--min", self.minima, list(METRICS)),
            ("--max", self.maxima, list(METRICS)),
        ):
            for name, number in given.items():
                if name not in known:
                    raise InputError(f"{flag} takes one of {', '.join(known)}; not {name!r}.")
                if not (number >= 0 if flag == "--tolerance" else math.isfinite(number)):
                    raise InputError(f"{flag} {name} cannot be {number:g}. Give another number.")

    def check_against(self, baseline: Run) -> None:
        """Refuse a rule on a figure that the baseline's kind of run does not give."""
        needs = {
            "--strain": () if baseline.strain else STRAIN_METRICS,
            "--minima": () if baseline.minima else MINIMA_METRICS,
            "an oracle": () if baseline.oracle else _SCORED,
        }
        for name in (*self.tolerances, *self.minima, *self.maxima):
            for what, lacking in needs.items():
                if name in lacking:
                    raise InputError(f"A rule on {name} needs the baseline of a run with {what}.")


@dataclass(frozen=True)
class Finding:
    """One rule's result."""

    metric: str
    rule: str  # such as "within 0.5" or "at least 90"
    before: float | None  # under a tolerance, the best that was accepted
    after: float | None
    change: float | None  # the mean over the conformers that count in both runs
    failed: bool
    improved: bool = False
    blamed: tuple[str, ...] = ()  # ids, the worst first
    accepted: bool = False  # it would have failed, but for `accept`
    reason: str | None = None  # why it failed, where its figures do not show that


@dataclass(frozen=True)
class Comparison:
    """A run against its baseline."""

    baseline: Run
    run: Run
    findings: list[Finding]
    verdicts: dict[str, tuple[Verdict, Verdict]]  # before and after, by id

    def __bool__(self) -> bool:
        return self.status == "passed"

    @functools.cached_property
    def warnings(self) -> list[str]:
        """The warnings of the new run, and those that only the baseline has."""
        now, was = (Entry(run, self.run.calculator.name) for run in (self.run, self.baseline))
        own = [text for text in run_warnings(now) if text != incompleteness(now)]
        renamed = run_warnings(Entry(self.baseline, "The baseline"))
        pairs = zip(run_warnings(was), renamed, strict=True)
        return [*own, *(text for as_now, text in pairs if as_now not in own)]

    @property
    def status(self) -> str:
        """The gate's answer: "passed", "failed" or "incomplete"."""
        if not self.run.complete:
            return "incomplete"
        return "failed" if any(finding.failed for finding in self.findings) else "passed"


def compare(baseline: Run, run: Run, rules: Rules) -> Comparison:
    """Apply the rules to a run on the baseline's conformers."""
    before, after = Sample(judge_run(baseline)), Sample(judge_run(run))
    standing = Standing(baseline, run)
    tolerances = dict(TOLERANCES)
    if baseline.minima or not before.counts["n_without_reference"]:
        del tolerances["energy_drop_kcal"]  # it would repeat the residual
    if baseline.minima:
        tolerances["pct_converged"] = _CONVERGED_FROM_MINIMA
    if rules.tolerances.keys() & {"pct_div", "pct_covered"}:
        del tolerances["n_failed"]  # the user has said how many may fail
    findings = [
        (_unchanged if name in FLAGS else _within)(name, tolerance, standing, after)
        for name, tolerance in {**tolerances, **rules.tolerances}.items()
        if name != FORCE_CHECK
        and (standing.best[name] or name in rules.tolerances or name in _ALWAYS_LISTED)
    ]
    if run.force_problem:
        allowed = rules.tolerances.get(FORCE_CHECK, 0) >= 1
        findings.append(_force_check(baseline, run, after, allowed))
    if rules.accept:
        findings = [replace(f, failed=False, accepted=f.failed) for f in findings]
    for limits, sign in ((rules.minima, 1), (rules.maxima, -1)):
        findings += [_limited(n, to, sign, standing, before, after) for n, to in limits.items()]
    pairs = zip(before.verdicts, after.verdicts, strict=True)
    verdicts = {old.outcome.conformer.id: (old, new) for old, new in pairs}
    return Comparison(baseline, run, findings if run.complete else [], verdicts)


def _within(name: str, tolerance: float, standing: Standing, after: Sample) -> Finding:
    sign, best = 1 if METRICS[name].higher_is_better else -1, standing.best[name]
    gains = standing.gains(name)
    gain = fmean(gains.values()) if gains else None
    if gain is None:  # every conformer that counted has diverged
        failed, gains = bool(best) and math.isfinite(tolerance), dict.fromkeys(best, -1.0)
    else:
        failed = gain < -tolerance - _ROUNDING
    return Finding(
        name,
        f"within {tolerance:g}",
        fmean(mark.term for mark in best.values()) if best else None,
        after.value(name),
        None if gain is None else sign * gain,
        failed,
        improved=gain is not None and gain > tolerance + _ROUNDING,
        blamed=_worst(gains) if failed else (),
    )


def _unchanged(name: str, tolerance: float, standing: Standing, after: Sample) -> Finding:
    """Count each newly changed conformer: one that is mended makes up for no other."""
    new = standing.newly_changed(name)
    failed = len(new) > tolerance
    return Finding(
        name,
        f"up to {tolerance:g} new" if tolerance else "none new",
        sum(mark.term for mark in standing.best[name].values()),
        after.counts[name],
        len(new),
        failed,
        blamed=tuple(new) if failed else (),
    )


def _force_check(baseline: Run, run: Run, after: Sample, allowed: bool) -> Finding:
    """Fail wrong forces, unless the baseline was written with them and the relaxations move."""
    # A baseline of optbench 0.4 or earlier says nothing of its forces, but names its calculator.
    unchanged = baseline.calculator.fingerprint == run.calculator.fingerprint
    untested = isinstance(baseline, Baseline) and baseline.format_version < 4
    known = baseline.force_problem is not None or (untested and unchanged)
    failed = not allowed and (not known or after.counts["n_not_moved"] > 0)
    return Finding(FORCE_CHECK, "passed", float(known), 1.0, float(not known), failed)


def _limited(
    name: str, limit: float, sign: int, standing: Standing, before: Sample, after: Sample
) -> Finding:
    """Apply an absolute limit, which no run can meet by leaving conformers out."""
    value, metric = after.value(name), METRICS[name]
    ids = [verdict.outcome.conformer.id for verdict in after.verdicts]
    terms = after.terms(name) * (100 if metric.statistic == "share" else 1)
    own = {key: term for key, term in zip(ids, terms.tolist(), strict=True) if not math.isnan(term)}
    failed = value is None or sign * (value - limit) < 0
    blamed = _worst({key: sign * (term - limit) for key, term in own.items()}) if failed else ()
    reason = None
    if not failed and (sign > 0) == metric.higher_is_better:
        lost = {
            key: mark.term for key, mark in standing.best.get(name, {}).items() if key not in own
        }
        if lost and sign * (fmean([*own.values(), *lost.values()]) - limit) < 0:
            blamed = tuple(sorted(lost, key=lambda key: sign * lost[key]))
            reason = f"{name} meets its limit only because it now leaves out {first_few(blamed)}."
        elif name == "strain_kcal" and (blamed := _unknown_strains(after)):
            reason = f"The strain of {first_few(blamed)} failed or is only a lower bound."
    return Finding(
        name,
        f"at {'least' if sign > 0 else 'most'} {limit:g}",
        None if name in UNSTORED else before.value(name),
        value,
        None,
        failed or reason is not None,
        blamed=blamed,
        reason=reason,
    )


def _unknown_strains(sample: Sample) -> tuple[str, ...]:
    return tuple(
        verdict.outcome.conformer.id
        for verdict in sample.verdicts
        if not verdict.diverged
        and any(FLAGS[name].test(verdict) for name in ("n_strain_failed", "n_strain_lower_bound"))
    )


def _worst(gains: Mapping[str, float]) -> tuple[str, ...]:
    """Return the ids of the conformers that lost, the greatest loss first."""
    lost = sorted((gain, key) for key, gain in gains.items() if gain < -_ROUNDING)
    return tuple(key for _, key in lost)
