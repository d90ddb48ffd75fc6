"""The notes that name the molecules which rule a run's means, or say that there are too few."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from optbench.stats.influence import ruling_molecules
from optbench.tables import number
from optbench.tasks.declarations import Metric
from optbench.tasks.summary import Group, RunSummary

_FEWEST = 6  # molecules. The range of n misses even a symmetric mean with a chance of 2 / 2**n


def influence_notes(group: Group, metrics: Sequence[Metric]) -> Iterator[str]:
    """Yield a sentence wherever one or two molecules rule a mean among these metrics."""
    means = [metric for metric in metrics if metric.statistic == "mean"]
    sizes = (len(np.unique(e.molecules[~np.isnan(e.terms(n))])) for e in group.runs for n in means)
    if any(1 < size < _FEWEST for size in sizes):
        yield (
            f"A mean over fewer than {_FEWEST} molecules has an interval that is too narrow, since "
            "it ends at the data."
        )
    for summary in group.runs:
        for ruling, changes in _changes(summary, means).items():
            verb, them = ("rules", "it") if len(ruling) == 1 else ("rule", "them")
            what = "a mean" if len(changes) == 1 else "some means"
            yield (
                f"{summary.label}: {' and '.join(ruling)} {verb} {what}. "
                f"Without {them}, {'; '.join(changes)}."
            )


def _changes(summary: RunSummary, metrics: Sequence[Metric]) -> dict[tuple[str, ...], list[str]]:
    """Return what the means become without their ruling molecules, by those molecules' names."""
    changes = defaultdict(list)
    for metric in metrics:
        terms, (heading, _, places) = summary.terms(metric), metric.column
        if not (ruling := ruling_molecules(terms, summary.molecules)):
            continue
        without = number(float(np.nanmean(terms[~np.isin(summary.molecules, ruling)])), places)
        if without != (shown := number(summary.value(metric), places)):
            firsts = (
                summary.assessments[int((summary.molecules == each).argmax())] for each in ruling
            )
            molecules = tuple(sorted(first.outcome.conformer.molecule for first in firsts))
            changes[molecules].append(f"{heading} is {without}, not {shown}")
    return changes
