"""`--precision`: how many conformers to score before the success rate is known well enough."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optbench.conformer import Floats
from optbench.errors import InputError
from optbench.notices import notice
from optbench.progress import tell
from optbench.runs.plan import Plan
from optbench.stats.clustered import first_size, next_size
from optbench.stats.intervals import by_molecule, numbered
from optbench.store.run_store import RunStore


def batches(run: RunStore, plan: Plan) -> Iterator[list[str]]:
    """Yield successive parts of a run's order, each to be scored before the next is asked for.

    The sample is always a whole prefix of the random order, so it is fair, and the same for any
    number of workers. It grows to the size that its own interval calls for, at most twofold.
    """
    order, points = run.order, plan.precision
    if points is None:
        yield order
        return
    done, size = 0, first_size(points)
    while size > done:
        if done == len(order):
            tell(notice("precision-not-reached", points=points))
            return
        yield order[done:size]
        done = min(size, len(order))
        if (successes := successes_of(run, plan, order[:done])) is None:
            return
        molecules = numbered([run.conformers[key].molecule for key in order[:done]])
        if (uncounted := int(np.isnan(successes).sum())) == done:
            size = 2 * done
        else:
            size = uncounted + int(next_size(*by_molecule(successes, molecules), points))


def successes_of(run: RunStore, plan: Plan, keys: list[str]) -> Floats | None:
    """Return each conformer's success as 1, 0 or NaN, or None if faults left any unscored."""
    assert run.oracle is not None
    outcomes = [run.outcome(key) for key in keys]
    for task in plan.tasks:
        if (successes := task.successes(outcomes, run.oracle)) is not None:
            return successes if all(outcome.score for outcome in outcomes) else None
    raise InputError(f"--task {plan.task.name} has no success rate. Drop --precision.")
