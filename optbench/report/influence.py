"""The notices of molecules that dominate a run's means, and of means over too few molecules."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from optbench.notices import Notice, notice
from optbench.stats.influence import influential_molecules
from optbench.tables import number
from optbench.tasks.declarations import Metric
from optbench.tasks.summary import Group, RunSummary

_FEWEST = 6  # molecules. The range of n misses even a symmetric mean with a chance of 2 / 2**n
_Changes = dict[tuple[str, ...], dict[Metric, str]]


def influence_notices(group: Group, metrics: Sequence[Metric]) -> Iterator[Notice]:
    """Yield a notice wherever one or two molecules dominate a mean among these metrics."""
    means = [metric for metric in metrics if metric.statistic == "mean"]
    sizes = (len(np.unique(e.molecules[~np.isnan(e.terms(n))])) for e in group.runs for n in means)
    if any(1 < size < _FEWEST for size in sizes):
        yield notice("few-molecules", n=_FEWEST)
    for summary in group.runs:
        for names, changes in _changes(summary, means).items():
            is_ranked = not changes.keys().isdisjoint(group.ranking[:2])
            yield notice(
                "ranked-mean-dominated" if is_ranked else "influential-molecules",
                case="one" if len(names) == 1 else "two",
                label=summary.label,
                molecules=" and ".join(names),
                changes="; ".join(changes.values()),
            )


def _changes(summary: RunSummary, metrics: Sequence[Metric]) -> _Changes:
    """Return what the means become without their influential molecules, by those molecules."""
    changes: _Changes = defaultdict(dict)
    for metric in metrics:
        terms, owners = summary.weighted(metric)
        heading, places = metric.column.heading, metric.column.places
        if not (found := influential_molecules(terms, owners)):
            continue
        without = number(float(np.nanmean(terms[~np.isin(owners, found)])), places)
        if without != (shown := number(summary.value(metric), places)):
            firsts = (
                summary.assessments[int((summary.molecules == each).argmax())] for each in found
            )
            molecules = tuple(sorted(first.outcome.conformer.molecule for first in firsts))
            changes[molecules][metric] = f"{heading} is {without}, not {shown}"
    return changes
