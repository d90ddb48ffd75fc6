"""The gate's rules, and what they find when a run is set against its baseline."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from optbench.engines.options import split
from optbench.errors import InputError
from optbench.gate.best import Baseline, Standing, gated
from optbench.gate.trust import dropped_options
from optbench.notices import Notice
from optbench.records import Run
from optbench.tasks import registry
from optbench.tasks.declarations import Count, Metric, Tolerances
from optbench.tasks.stored import counts_of, summary_of
from optbench.tasks.summary import RunSummary
from optbench.wording import counted, first_few

FORCE_CHECK = "force_check"  # the rule that the calculator passes the preflight test of its forces
_ROUNDING = 1e-6  # of a baseline's figures, so that a tolerance of 0 passes an unchanged run


@dataclass(frozen=True)
class Rules:
    """The user's tolerances and absolute limits, by the name of a metric."""

    tolerances: Mapping[str, float] = field(default_factory=dict)
    lower_limits: Mapping[str, float] = field(default_factory=dict)
    upper_limits: Mapping[str, float] = field(default_factory=dict)
    accept: bool = False  # whatever was lost, if it keeps the absolute limits

    def __post_init__(self) -> None:
        for flag, given, known in (
            ("--tolerance", self.tolerances, [*gated(), FORCE_CHECK]),
            ("--min", self.lower_limits, list(registry.all_metrics())),
            ("--max", self.upper_limits, list(registry.all_metrics())),
        ):
            for name, number in given.items():
                if name.rpartition(":")[2] not in known:  # a scorecard's measure may come first
                    raise InputError(f"{flag} takes one of {', '.join(known)}; not {name!r}.")
                if not (number >= 0 if flag == "--tolerance" else math.isfinite(number)):
                    raise InputError(f"{flag} {name} cannot be {number:g}. Give another number.")

    def check_against(self, baseline: Run) -> None:
        """Refuse a rule on a metric that the baseline's kind of run does not give."""
        named, own = (
            {*self.tolerances, *self.lower_limits, *self.upper_limits},
            registry.tasks_of(baseline),
        )
        for name in (name for name in named if ":" in name):
            raise InputError(f"The baseline is not a scorecard's. Drop the measure from {name!r}.")
        for task in registry.all_tasks():
            for metric in (metric for metric in task.declared.metrics if metric.name in named):
                if not any(metric in each.declared.metrics for each in own):
                    lacking = f"--{task.name}" if task.is_added else f"--task {task.name}"
                elif metric.needs_oracle and baseline.oracle is None:
                    lacking = "an oracle"
                else:
                    continue
                raise InputError(
                    f"A rule on {metric.name} needs the baseline of a run with {lacking}."
                )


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
    """A run against its baseline. It is true only if the run passed."""

    before: RunSummary
    after: RunSummary
    findings: list[Finding]
    caveats: Sequence[Notice] = ()  # on its rules

    def __bool__(self) -> bool:
        return self.status == "passed"

    @property
    def baseline(self) -> Run:
        """The run that the baseline holds."""
        return self.before.run

    @property
    def run(self) -> Run:
        """The new run."""
        return self.after.run

    @property
    def status(self) -> str:
        """The gate's answer: "passed", "failed" or "incomplete"."""
        if not self.run.complete:
            return "incomplete"
        return "failed" if any(finding.failed for finding in self.findings) else "passed"

    @functools.cached_property
    def warnings(self) -> list[Notice]:
        """The warnings of the new run, and those that only the baseline has."""
        own = [each for each in self.after.warnings if each.code != "incomplete"]
        had, has = (split(run.calculator.spec)[1] for run in (self.baseline, self.run))
        own += dropped_options(had, has, self.after.label)
        as_new = summary_of(self.baseline, self.after.label).warnings
        pairs = zip(as_new, self.before.warnings, strict=True)
        return [*self.caveats, *own, *(each for same, each in pairs if same not in own)]


def compare(baseline: Run, run: Run, rules: Rules) -> Comparison:
    """Apply the rules to a run on the baseline's conformers."""
    before, after = summary_of(baseline, "The baseline"), summary_of(run)
    if not run.complete:
        return Comparison(before, after, [])
    standing, tolerances = Standing(before, after), _tolerances(before, rules)
    findings = [
        _within(measure, tolerance, standing, after)
        if isinstance(measure, Metric)
        else _none_new(measure, tolerance, standing, after)
        for measure, tolerance in tolerances.items()
        if standing.best[measure] or measure.name in rules.tolerances or _always_listed(measure)
    ]
    if run.force_problem:
        findings.append(_force_check(baseline, after, rules.tolerances.get(FORCE_CHECK, 0) >= 1))
    if rules.accept:
        findings = [replace(f, failed=False, accepted=f.failed) for f in findings]
    for limits, sign in ((rules.lower_limits, 1), (rules.upper_limits, -1)):
        for name, limit in limits.items():
            metric = registry.all_metrics()[name]
            findings.append(_limited(metric, limit, sign, standing, before, after))
    return Comparison(before, after, findings)


def _tolerances(baseline: RunSummary, rules: Rules) -> Tolerances:
    """Return the tasks' default rules with the user's over them, those on counts last."""
    tolerances: Tolerances = {}
    for task in baseline.tasks:
        tolerances = task.tolerances(baseline, tolerances)
    for count in [each for each in tolerances if isinstance(each, Count)]:
        if count.rule and rules.tolerances.keys() & count.rule.waived_by:
            del tolerances[count]
    tolerances |= {
        gated()[name]: to for name, to in rules.tolerances.items() if name != FORCE_CHECK
    }
    return dict(sorted(tolerances.items(), key=lambda pair: isinstance(pair[0], Count)))


def _always_listed(measure: Metric | Count) -> bool:
    return isinstance(measure, Count) and measure.rule is not None and measure.rule.always_listed


def _within(metric: Metric, tolerance: float, standing: Standing, after: RunSummary) -> Finding:
    best, gains = standing.best[metric], standing.gains(metric)
    gain = standing.gain(metric)
    if gain is None:  # every conformer that counted has dropped out
        failed, gains = bool(best) and math.isfinite(tolerance), dict.fromkeys(best, -1.0)
    else:
        failed = gain < -tolerance - _ROUNDING
    return Finding(
        metric.name,
        f"within {tolerance:g}",
        standing.pooled(metric, {key: mark.term for key, mark in best.items()}) if best else None,
        after.value(metric),
        None if gain is None else metric.sign * gain,
        failed,
        improved=gain is not None and gain > tolerance + _ROUNDING,
        blamed=_worst(gains) if failed else (),
    )


def _none_new(count: Count, tolerance: float, standing: Standing, after: RunSummary) -> Finding:
    """Count the conformers that newly fail. A mended conformer does not offset a new failure."""
    assert count.rule is not None
    new = standing.newly_counted(count)
    failed = len(new) > tolerance
    what = count.rule.sentence.format(counted(len(new), "conformer"))
    return Finding(
        count.name,
        f"up to {tolerance:g} new" if tolerance else "none new",
        sum(mark.term for mark in standing.best[count].values()),
        after.count(count),
        len(new),
        failed,
        blamed=tuple(new) if failed else (),
        reason=_unless_allowed(what, count.name) if failed else None,
    )


def _force_check(baseline: Run, after: RunSummary, allowed: bool) -> Finding:
    """Fail wrong forces, unless the baseline was written with them and every conformer moves."""
    # A baseline of optbench 0.4 or earlier says nothing of its forces, but names its calculator.
    unchanged = baseline.calculator.fingerprint == after.run.calculator.fingerprint
    untested = isinstance(baseline, Baseline) and not baseline.forces_tested
    known = baseline.force_problem is not None or (untested and unchanged)
    failed = not allowed and (not known or counts_of(after)["n_not_moved"] > 0)
    reason = _unless_allowed("The calculator fails the test of its forces", FORCE_CHECK)
    return Finding(
        FORCE_CHECK,
        "passed",
        int(known),
        1,
        int(not known),
        failed,
        reason=reason if failed else None,
    )


def _unless_allowed(what: str, name: str) -> str:
    return f"{what}; --tolerance {name}=inf allows that."


def _limited(
    metric: Metric,
    limit: float,
    sign: int,
    standing: Standing,
    before: RunSummary,
    after: RunSummary,
) -> Finding:
    """Apply a lower limit (`sign` 1) or an upper one. Leaving conformers out meets neither."""
    ids, value = [each.outcome.conformer.id for each in after.assessments], after.value(metric)
    terms = zip(ids, (metric.scale * after.terms(metric)).tolist(), strict=True)
    own = {key: term for key, term in terms if not math.isnan(term)}
    failed, reason = value is None or sign * (value - limit) < 0, None
    blamed = _worst({key: sign * (term - limit) for key, term in own.items()}) if failed else ()
    if not failed and sign == metric.sign:
        marks = standing.best.get(metric, {})
        lost = {key: mark.term for key, mark in marks.items() if key not in own}
        unproven = (a.outcome.conformer.id for a in after.assessments if metric.is_unproven(a))
        if lost and sign * (standing.pooled(metric, own | lost) - limit) < 0:
            blamed = tuple(sorted(lost, key=lambda key: sign * lost[key]))
            reason = (
                f"{metric.name} meets its limit only because it leaves out {first_few(blamed)}."
            )
        elif blamed := tuple(unproven):
            what = metric.column.heading
            reason = f"The {what} of {first_few(blamed)} failed or is only a lower bound."
    return Finding(
        metric.name,
        f"at {'least' if sign > 0 else 'most'} {limit:g}",
        before.value(metric) if metric.is_repeatable else None,
        value,
        None,
        failed or reason is not None,
        blamed=blamed,
        reason=reason,
    )


def _worst(gains: Mapping[str, float]) -> tuple[str, ...]:
    """Return the ids of the conformers that lost, the greatest loss first."""
    lost = sorted((gain, key) for key, gain in gains.items() if gain < -_ROUNDING)
    return tuple(key for _, key in lost)
