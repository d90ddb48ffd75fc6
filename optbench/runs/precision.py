"""`--precision`: how many conformers to score before pct_success is known well enough."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from optbench.metrics.intervals import by_molecule, molecules_of, terms_of
from optbench.metrics.scores import is_success, judge
from optbench.metrics.stopping import first_size, next_size
from optbench.progress import say
from optbench.store.ledger import Ledger


def waves(ledger: Ledger, order: list[str], points: float) -> Iterator[list[str]]:
    """Yield successive parts of the order, each to be scored before the next is asked for.

    The sample is always a whole prefix of the random order, so it is fair, and the same for any
    number of workers. It grows to the size that its own interval calls for, at most twofold.
    """
    assert ledger.oracle is not None
    done, size = 0, first_size(points)
    while size > done:
        if done == len(order):
            say(f"The set has too few molecules to give pct_success to ±{points:g} points.")
            return
        yield order[done:size]
        done = min(size, len(order))
        verdicts = [judge(ledger.outcome(key), ledger.oracle.error) for key in order[:done]]
        if any(verdict.outcome.score is None for verdict in verdicts):
            return  # faults left holes in the sample
        successes = np.nan_to_num(terms_of("pct_success", verdicts))
        size = int(next_size(*by_molecule(successes, molecules_of(verdicts)), points))


def success_share(ledger: Ledger, keys: list[str]) -> float | None:
    """Return the share of successes, or None unless all of these conformers have a verdict."""
    assert ledger.oracle is not None
    outcomes = [ledger.outcome(key) for key in keys]
    if any(outcome.score is None for outcome in outcomes):
        return None
    return sum(bool(is_success(o, ledger.oracle.error)) for o in outcomes) / len(keys)
