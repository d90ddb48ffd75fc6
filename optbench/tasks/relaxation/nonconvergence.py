"""The counts of why relaxations did not converge, and the flag to try for each reason."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

from optbench.geomopt import optimizers
from optbench.notices import Notice, notice
from optbench.records import NotConverged
from optbench.tables import Cell, Table
from optbench.tasks.assessment import Assessment
from optbench.tasks.relaxation.metrics import DECLARED, RelaxationFigures
from optbench.tasks.summary import Group, RunSummary

_WORDS: dict[NotConverged, str] = {
    "descending": "still descending",
    "stalled": "stalled at the noise",
    "oscillating": "oscillating",
    "flown apart": "flown apart",
}


def _reason(figures: RelaxationFigures) -> NotConverged | None:
    relaxation = figures.outcome.relaxation
    return relaxation.not_converged if relaxation else None


def _is(reason: NotConverged) -> Callable[[RelaxationFigures], bool]:
    return lambda figures: _reason(figures) == reason


COUNTS = {reason: DECLARED.count(f"n_{reason.replace(' ', '_')}", _is(reason)) for reason in _WORDS}
EACH_REASON = DECLARED.figure("not_converged", _reason, is_exported=False)


def table(group: Group) -> Table:
    """Return how many of each run's relaxations did not converge for each reason."""
    rows = [
        [*map(Cell, (summary.label, _WORDS[reason], flag_to_try(summary, reason), f"{number:,}"))]
        for summary in group.runs
        for reason, count in COUNTS.items()
        if (number := summary.count(count))
    ]
    header = [("calculator", ""), ("why", ""), ("try", ""), ("n", "")]
    return Table("Relaxations that did not converge", header, rows, text_columns=3)


def flag_to_try(summary: RunSummary, reason: NotConverged) -> str:
    """Return the flag that is most likely to make a run's relaxations of one reason converge."""
    protocol = summary.run.protocol
    if reason == "descending":
        return f"--steps {max(2 * protocol.steps, 500)}"
    if reason == "stalled":
        relaxations = (outcome.relaxation for outcome in summary.run.outcomes)
        floor = max(r.lowest_fmax or 0 for r in relaxations if r and r.not_converged == reason)
        # Above ASE's customary limit, the optimizer has stopped for more than noise.
        if floor < 0.05:
            return f"--fmax {_rounded_up(floor):g}"
        return "--optimizer FIRE" if protocol.optimizer == "LBFGS" else "--optimizer LBFGS"
    if reason == "oscillating" and protocol.optimizer != "FIRE":
        return "--optimizer FIRE"
    longest_step = optimizers.settings(protocol).get("maxstep")
    if not isinstance(longest_step, float | int):
        return "--optimizer LBFGS"
    return f"--optimizer-option maxstep={longest_step / 4:g}"


def _rounded_up(value: float) -> float:
    """Return the first of 1, 2 and 5 times a power of ten that is above a value."""
    power = 10.0 ** math.floor(math.log10(max(value, 1e-12)))
    return next(factor * power for factor in (2, 5, 10, 20) if factor * power > value)


def conformer_notices(assessment: Assessment) -> Iterator[Notice]:
    """Yield that a relaxation did not converge, and why if that was stored."""
    relaxation = assessment.outcome.relaxation
    if relaxation and relaxation.not_converged:
        yield notice("not-converged", case="reason", reason=_WORDS[relaxation.not_converged])
    elif relaxation and relaxation.failure is None and not relaxation.converged:
        yield notice("not-converged")
