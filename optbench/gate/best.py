"""The best figures that a baseline has accepted, against which later losses add up.

Each metric has a mark for each conformer: its term in the run where that metric was best. Marks
move only when the metric gains, and a conformer that leaves a mean keeps its mark for its return.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from optbench.gate.flags import FLAGS
from optbench.gate.reuse import SAME_ENERGY
from optbench.metrics.scores import (
    METRICS,
    MINIMA_METRICS,
    STRAIN_METRICS,
    Verdict,
    judge,
    judge_run,
)
from optbench.records import Run, Score

UNSTORED = ("seconds_mean",)  # metrics that a baseline cannot give
PAIRED = [name for name, m in METRICS.items() if m.statistic != "std" and name not in UNSTORED]
COSTS = ("pct_converged", "steps_mean", "force_calls_mean", "seconds_mean")
_SAME_TERM = 1e-7  # above a baseline's rounding


class Mark(NamedTuple):
    """A conformer's term of a metric (of a share: 0 or 100), and the E_T that gave it."""

    term: float
    energy: float | None


Marks = Mapping[str, Mark]  # by conformer


@dataclass(frozen=True)
class Best:
    """Marks by the name of a metric, or of one of `FLAGS`, where 1 means accepted as flagged."""

    marks: Mapping[str, Marks] = field(default_factory=dict)
    oracle_error: float = 0.0  # eV; allowed once the scores are of more than one oracle


@dataclass(frozen=True, eq=False)
class Baseline(Run):
    """A run, with the marks that differ from its own terms."""

    best: Best = field(default_factory=Best)
    format_version: int = 4  # of the file that it was read from


def best_of(run: Run) -> Best:
    """Return the marks that a run carries from earlier ones."""
    return run.best if isinstance(run, Baseline) else Best()


class Standing:
    """A new run beside the best figures of its baseline."""

    def __init__(self, baseline: Run, run: Run) -> None:
        earlier = best_of(baseline)
        self._allowed = earlier.oracle_error
        self._error = baseline.oracle.error if baseline.oracle else None
        if baseline.oracle and run.oracle:
            was = baseline.oracle.engine, baseline.oracle.release or run.oracle.release
            if was != (run.oracle.engine, run.oracle.release):
                self._allowed = max(self._allowed, run.oracle.error)
        before, self._after = judge_run(baseline), judge_run(run)
        self.best = {
            name: {**_marks(name, before), **earlier.marks.get(name, {})}
            for name in [*PAIRED, *FLAGS]
        }

    def gains(self, name: str) -> dict[str, float]:
        """Return how much better each conformer is than its mark, if it counts in both."""
        sign, best = 1 if METRICS[name].higher_is_better else -1, self.best[name]
        now = self._steadied(name)
        return {key: sign * (now[key].term - best[key].term) for key in now if key in best}

    def newly_changed(self, name: str) -> list[str]:
        """Return the conformers that one of `FLAGS` counts, and that were not accepted so."""
        accepted = {key for key, mark in self.best[name].items() if mark.term}
        return [
            k for k, mark in _marks(name, self._after).items() if mark.term and k not in accepted
        ]

    def next_best(self) -> Best:
        """Return what the run must carry with it as the next baseline."""
        marks = {}
        for name in self.best:
            own = _marks(name, self._after)
            moved = self._moved(name).items()
            if differing := {k: m for k, m in moved if k not in own or not _same(m, own[k])}:
                marks[name] = dict(sorted(differing.items()))
        return Best(marks, self._allowed)

    def _moved(self, name: str) -> Marks:
        best = self.best[name]
        if name in FLAGS:
            ended = _marks(name, self._after)
            kept = {key: mark for key, mark in best.items() if mark.term and key not in ended}
            return kept | dict.fromkeys(self.newly_changed(name), Mark(0.0, None))
        gains, now = self.gains(name), self._steadied(name)
        gained = sum(gains.values()) >= 0
        return {**best, **{k: mark for k, mark in now.items() if gained or not gains.get(k)}}

    def _steadied(self, name: str) -> Marks:
        """Keep a mark's energy where the new one is within noise, so that no verdict flickers."""
        verdicts, kept = [], {}
        for verdict in self._after:
            outcome = verdict.outcome
            mark, now = self.best[name].get(outcome.conformer.id), _energy(verdict)
            was, noise = mark.energy if mark else None, SAME_ENERGY + self._allowed
            if was is not None and now is not None and abs(now - was) <= noise:
                verdict = judge(replace(outcome, score=Score(was)), self._error)
                if mark and name in STRAIN_METRICS:
                    kept[outcome.conformer.id] = mark
            verdicts.append(verdict)
        return _marks(name, verdicts) | kept


def _energy(verdict: Verdict) -> float | None:
    return verdict.outcome.score.energy if verdict.outcome.score else None


def _marks(name: str, verdicts: list[Verdict]) -> dict[str, Mark]:
    marks = {}
    for verdict in verdicts:
        key = verdict.outcome.conformer.id
        if name in FLAGS:
            if (flagged := FLAGS[name].test(verdict)) is not None:
                marks[key] = Mark(float(flagged), None)
        elif (term := METRICS[name].term(verdict)) is not None:
            unit = 100.0 if METRICS[name].statistic == "share" else 1.0
            needs_energy = name not in COSTS and name not in MINIMA_METRICS
            marks[key] = Mark(unit * term, _energy(verdict) if needs_energy else None)
    return marks


def _same(first: Mark, second: Mark) -> bool:
    return abs(first.term - second.term) <= _SAME_TERM and first.energy == second.energy
