"""The gate's rules, and what they find when a run is set against its baseline."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from optbench.conformer import Floats
from optbench.errors import InputError
from optbench.gate.baseline_file import UNSTORED
from optbench.gate.reuse import SAME_ENERGY
from optbench.metrics.scores import METRICS, Verdict, judge, judge_run
from optbench.records import Run
from optbench.report.summary import Sample

# By how much each metric may get worse, in its own unit.
TOLERANCES = {
    "pct_success": 1.0,
    "pct_div": 0.5,
    "pct_T": 0.5,
    "residual_kcal": 0.1,
    "energy_drop_kcal": 0.1,
    "rmsd_mean": 0.05,
}
_ROUNDING = 1e-6  # of a baseline's figures, so that a tolerance of 0 passes an unchanged run


@dataclass(frozen=True)
class Rules:
    """The user's tolerances and absolute limits, by metric."""

    tolerances: Mapping[str, float] = field(default_factory=dict)
    minima: Mapping[str, float] = field(default_factory=dict)
    maxima: Mapping[str, float] = field(default_factory=dict)

    def __post_init__(self) -> None:
        paired = [n for n, m in METRICS.items() if m.statistic != "std" and n not in UNSTORED]
        for flag, given, known in (
            ("--tolerance", self.tolerances, paired),
            ("--min", self.minima, list(METRICS)),
            ("--max", self.maxima, list(METRICS)),
        ):
            for name, number in given.items():
                if name not in known:
                    raise InputError(f"{flag} takes one of {', '.join(known)}; not {name!r}.")
                if not (number >= 0 if flag == "--tolerance" else math.isfinite(number)):
                    raise InputError(f"{flag} {name} cannot be {number:g}. Give another number.")


@dataclass(frozen=True)
class Finding:
    """One rule's result."""

    metric: str
    rule: str  # such as "within 0.5" or "at least 90"
    before: float | None
    after: float | None
    change: float | None  # the mean over the conformers that count in both runs
    failed: bool
    improved: bool = False
    blamed: tuple[str, ...] = ()  # ids, the worst first


@dataclass(frozen=True)
class Comparison:
    """A run against its baseline."""

    baseline: Run
    run: Run
    findings: list[Finding]
    verdicts: dict[str, tuple[Verdict, Verdict]]  # before and after, by id

    def __bool__(self) -> bool:
        return self.status == "passed"

    @property
    def status(self) -> str:
        """The gate's answer: "passed", "failed" or "incomplete"."""
        if not self.run.complete:
            return "incomplete"
        return "failed" if any(finding.failed for finding in self.findings) else "passed"


def compare(baseline: Run, run: Run, rules: Rules) -> Comparison:
    """Apply the rules to a run on the baseline's conformers."""
    before, after = Sample(judge_run(baseline)), Sample(judge_run(run))
    pairs = list(zip(before.verdicts, after.verdicts, strict=True))
    steadied = Sample([_steadied(old, new, baseline, run) for old, new in pairs])
    tolerances = dict(TOLERANCES)
    if not before.counts["n_without_reference"]:
        del tolerances["energy_drop_kcal"]  # it would repeat the residual
    findings = [
        _within(name, tolerance, before, after, steadied)
        for name, tolerance in {**tolerances, **rules.tolerances}.items()
        if before.value(name) is not None or name in rules.tolerances
    ]
    findings += [_limited(n, limit, 1, before, after) for n, limit in rules.minima.items()]
    findings += [_limited(n, limit, -1, before, after) for n, limit in rules.maxima.items()]
    verdicts = {old.outcome.conformer.id: (old, new) for old, new in pairs}
    return Comparison(baseline, run, findings if run.complete else [], verdicts)


def _steadied(old: Verdict, new: Verdict, baseline: Run, run: Run) -> Verdict:
    """Keep the baseline's energy where the new one is within noise, so that no verdict flickers."""
    assert baseline.oracle is not None and run.oracle is not None
    was, now = old.outcome.score, new.outcome.score
    if was is None or now is None or was.energy is None or now.energy is None:
        return new
    noise = SAME_ENERGY + (0 if run.oracle.engine == baseline.oracle.engine else run.oracle.error)
    if abs(now.energy - was.energy) > noise:
        return new
    return judge(replace(new.outcome, score=was), baseline.oracle.error)


def _within(name: str, tolerance: float, before: Sample, after: Sample, steady: Sample) -> Finding:
    sign = 1 if METRICS[name].higher_is_better else -1
    gains = sign * (_scaled(steady, name) - _scaled(before, name))
    shared = gains[~np.isnan(gains)]
    gain = float(shared.mean()) if len(shared) else None
    if gain is None:  # every conformer that counted has diverged
        lost = ~np.isnan(before.terms(name))
        failed, gains = bool(lost.any()) and math.isfinite(tolerance), -1.0 * lost
    else:
        failed = gain < -tolerance - _ROUNDING
    return Finding(
        name,
        f"within {tolerance:g}",
        before.value(name),
        after.value(name),
        None if gain is None else sign * gain,
        failed,
        improved=gain is not None and gain > tolerance + _ROUNDING,
        blamed=_worst(after, gains) if failed else (),
    )


def _limited(name: str, limit: float, sign: int, before: Sample, after: Sample) -> Finding:
    value = after.value(name)
    failed = value is None or sign * (value - limit) < 0
    return Finding(
        name,
        f"at {'least' if sign > 0 else 'most'} {limit:g}",
        None if name in UNSTORED else before.value(name),
        value,
        None,
        failed,
        blamed=_worst(after, sign * (_scaled(after, name) - limit)) if failed else (),
    )


def _scaled(sample: Sample, name: str) -> Floats:
    return sample.terms(name) * (100 if METRICS[name].statistic == "share" else 1)


def _worst(sample: Sample, gains: Floats) -> tuple[str, ...]:
    """Return the ids of the conformers that lost, the greatest loss first."""
    places = [place for place in np.argsort(gains, kind="stable") if gains[place] < -_ROUNDING]
    return tuple(sample.verdicts[place].outcome.conformer.id for place in places)
