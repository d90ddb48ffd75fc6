"""Which of its stored results an unfinished run may show.

Conformers are worked on in a random order, so an unbroken start of that order is a fair sample. The
other results in a store are not: they came cheaply, or from a run with another --limit.

A failed relaxation is listed at once, but joins the denominators only at its turn, so that failures
are not over-represented.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from optbench.records import Outcome
from optbench.store.results import StageResults


def fair_outcomes(
    empty: Sequence[Outcome], stages: Sequence[StageResults], faults: Mapping[str, str]
) -> dict[str, Outcome]:
    """Fill in outcomes, in their order, with each stage's results up to that stage's first gap.

    A conformer that a fault of the machine left unfinished is no gap, and carries that fault.
    """
    unbroken, outcomes = len(stages), {}
    for outcome in empty:
        key, steps = outcome.conformer.id, [outcome]
        for results in stages:
            if (further := results.added_to(steps[-1])) is None:
                break
            steps.append(further)
        done = len(steps) - 1
        if key not in faults:
            unbroken = min(unbroken, done)
        outcomes[key] = steps[min(done, unbroken)]
        if key in faults and not (
            done == len(stages) and all(r.is_whole(steps[-1]) for r in stages)
        ):
            outcomes[key] = replace(outcomes[key], fault=faults[key])
    return outcomes
