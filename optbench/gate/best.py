"""The best figures that a baseline has accepted, against which later losses add up.

Each metric has a mark for each conformer: its term in the run where that metric was best. Marks
move only when the metric gains, and a conformer that leaves a mean keeps its mark for its return.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from optbench.records import Run, Score
from optbench.stats.intervals import statistic_of
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Count, Metric
from optbench.tasks.registry import all_counts, all_metrics
from optbench.tasks.summary import RunSummary, assess
from optbench.units import KCAL_PER_MOL

SAME_ENERGY = 0.02 * KCAL_PER_MOL  # two of the oracle's energies this near are the same
_SAME_TERM = 1e-7  # above a baseline's rounding


def gated() -> dict[str, Metric | Count]:
    """Return what a tolerance can be set on: the metrics that pair up, and counts with rules."""
    metrics = {n: m for n, m in all_metrics().items() if m.statistic != "std" and m.is_repeatable}
    return {**metrics, **{name: count for name, count in all_counts().items() if count.rule}}


@dataclass(frozen=True)
class Mark:
    """A conformer's term of a metric (of a share: 0 or 100), and the E_T that gave it."""

    term: float
    energy: float | None


Marks = Mapping[str, Mark]  # by conformer


@dataclass(frozen=True)
class Best:
    """Marks by the name of a metric, or of a count, where 1 means accepted as counted."""

    marks: Mapping[str, Marks] = field(default_factory=dict)
    oracle_error: float = 0.0  # eV; allowed once the scores are of more than one oracle


@dataclass(frozen=True, eq=False)
class Baseline(Run):
    """A run, with the marks that differ from its own terms."""

    best: Best = field(default_factory=Best)
    forces_tested: bool = True  # False: it is from a release that had no test of the forces


def best_of(run: Run) -> Best:
    """Return the marks that a run carries from earlier ones."""
    return run.best if isinstance(run, Baseline) else Best()


class Standing:
    """A new run beside the best figures of its baseline."""

    def __init__(self, baseline: RunSummary, new: RunSummary) -> None:
        earlier, had, has = best_of(baseline.run), baseline.run.oracle, new.run.oracle
        self._baseline, self._after = baseline, new.in_set_order
        self._allowed = earlier.oracle_error
        if had and has and (had.engine, had.release or has.release) != (has.engine, has.release):
            self._allowed = max(self._allowed, has.error)
        self.best = {
            measure: {**_marks(measure, baseline.in_set_order), **earlier.marks.get(name, {})}
            for name, measure in gated().items()
        }

    def pooled(self, metric: Metric, terms: Mapping[str, float]) -> float:
        """Return a metric from terms by conformer, which are in its own unit as marks' are."""
        ids = (each.outcome.conformer.id for each in self._baseline.assessments)
        weighted, _ = self._baseline.weighted(metric, np.array([terms.get(k, np.nan) for k in ids]))
        statistic = "mean" if metric.statistic == "share" else metric.statistic
        return statistic_of(statistic, weighted) or 0.0

    def gains(self, metric: Metric) -> dict[str, float]:
        """Return how much better each conformer is than its mark, if it counts in both."""
        best, now = self.best[metric], self._without_noise(metric)
        return {key: metric.sign * (now[key].term - best[key].term) for key in now if key in best}

    def gain(self, metric: Metric) -> float | None:
        """Return how much better a metric is than its marks, over the conformers in both."""
        best, now = self.best[metric], self._without_noise(metric)
        if not (shared := [key for key in now if key in best]):
            return None
        after, before = (self.pooled(metric, {k: m[k].term for k in shared}) for m in (now, best))
        return metric.sign * (after - before)

    def newly_counted(self, count: Count) -> list[str]:
        """Return the conformers that a count counts, and that were not accepted so."""
        accepted = {key for key, mark in self.best[count].items() if mark.term}
        now = _marks(count, self._after)
        return [key for key, mark in now.items() if mark.term and key not in accepted]

    def next_best(self) -> Best:
        """Return the best figures so far, for the next baseline."""
        marks = {}
        for measure in self.best:
            own, moved = _marks(measure, self._after), self._moved(measure).items()
            if differing := {k: m for k, m in moved if k not in own or not _same(m, own[k])}:
                marks[measure.name] = dict(sorted(differing.items()))
        return Best(marks, self._allowed)

    def _moved(self, measure: Metric | Count) -> Marks:
        best = self.best[measure]
        if isinstance(measure, Count):
            tested = _marks(measure, self._after)
            kept = {key: mark for key, mark in best.items() if mark.term and key not in tested}
            return kept | dict.fromkeys(self.newly_counted(measure), Mark(0.0, None))
        gains, now = self.gains(measure), self._without_noise(measure)
        gained = (self.gain(measure) or 0.0) >= 0
        return {**best, **{k: mark for k, mark in now.items() if gained or not gains.get(k)}}

    def _without_noise(self, metric: Metric) -> Marks:
        """Keep a mark's energy where the new one is within noise, so that no result flickers."""
        best, noise, steady, others = self.best[metric], SAME_ENERGY + self._allowed, {}, []
        for each in self._after:
            key, now = each.outcome.conformer.id, _energy(each)
            was = best[key].energy if key in best else None
            if was is not None and now is not None and abs(now - was) <= noise:
                steady[key] = replace(each.outcome, score=Score(was))
            else:
                others.append(each)
        if steady and metric.within_noise == "derive":
            run, tasks = self._baseline.run, self._baseline.tasks
            owner = next(n for n, task in enumerate(tasks) if metric in task.declared.metrics)
            derived = _marks(metric, assess(run, tasks[: owner + 1], steady.values()))
            return _marks(metric, others) | derived
        return _marks(metric, others) | {key: best[key] for key in steady}


def _energy(assessment: Assessment) -> float | None:
    return assessment.outcome.score.energy if assessment.outcome.score else None


def _marks(measure: Metric | Count, assessments: Iterable[Assessment]) -> dict[str, Mark]:
    marks = {}
    for each in assessments:
        key = each.outcome.conformer.id
        if isinstance(measure, Count):
            if (counted := measure.test(each)) is not None:
                marks[key] = Mark(float(counted), None)
        elif (term := measure.term(each)) is not None:
            marks[key] = Mark(measure.scale * term, _energy(each) if measure.within_noise else None)
    return marks


def _same(first: Mark, second: Mark) -> bool:
    return abs(first.term - second.term) <= _SAME_TERM and first.energy == second.energy
