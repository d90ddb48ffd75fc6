"""`--precision`: how many conformers to score before pct_success is known well enough."""

from __future__ import annotations

from collections.abc import Iterator

from optbench.metrics.intervals import wilson
from optbench.metrics.scores import is_success
from optbench.store.ledger import Ledger


def waves(ledger: Ledger, order: list[str], points: float) -> Iterator[list[str]]:
    """Yield successive parts of the order, each to be scored before the next is asked for.

    The sample is always a whole prefix of the random order, so it is fair, and the same for any
    number of workers. It grows to the size that its own success rate calls for, at most twofold.
    """
    done, size = 0, _size_needed(0.0, points, len(order))
    while size > done:
        yield order[done:size]
        done = size
        share = success_share(ledger, order[:done])
        if share is None:  # faults left holes in the sample
            return
        size = min(2 * done, _size_needed(share, points, len(order)))


def success_share(ledger: Ledger, keys: list[str]) -> float | None:
    """Return the share of successes, or None unless all of these conformers have a verdict."""
    assert ledger.oracle is not None
    outcomes = [ledger.outcome(key) for key in keys]
    if any(outcome.score is None for outcome in outcomes):
        return None
    return sum(bool(is_success(o, ledger.oracle.error)) for o in outcomes) / len(keys)


def _size_needed(share: float, points: float, most: int) -> int:
    for size in range(1, most):
        low, high = wilson(round(share * size), size)
        if high - low <= 2 * points:
            return size
    return most
