"""The notes that name the molecules which rule a run's means, or say that there are too few."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from optbench.metrics.influence import ruling_molecules
from optbench.metrics.scores import METRICS
from optbench.report.columns import COLUMNS, number
from optbench.report.summary import Entry, Group

_FEWEST = 6  # molecules. The range of n misses even a symmetric mean with a chance of 2 / 2**n


def influence_notes(group: Group, names: Sequence[str]) -> Iterator[str]:
    """Yield a sentence wherever one or two molecules rule a mean among these metrics."""
    means = [name for name in names if METRICS[name].statistic == "mean"]
    sizes = (
        len(np.unique(e.molecules[~np.isnan(e.terms(n))])) for e in group.entries for n in means
    )
    if any(1 < size < _FEWEST for size in sizes):
        yield (
            f"A mean over fewer than {_FEWEST} molecules has an interval that is too narrow, since "
            "it ends at the data."
        )
    for entry in group.entries:
        for ruling, changes in _changes(entry, means).items():
            verb, them = ("rules", "it") if len(ruling) == 1 else ("rule", "them")
            what = "a mean" if len(changes) == 1 else "some means"
            yield (
                f"{entry.label}: {' and '.join(ruling)} {verb} {what}. "
                f"Without {them}, {'; '.join(changes)}."
            )


def _changes(entry: Entry, names: Sequence[str]) -> dict[tuple[str, ...], list[str]]:
    """Return what the means become without their ruling molecules, by those molecules' names."""
    changes = defaultdict(list)
    for name in names:
        terms, (heading, _, places) = entry.terms(name), COLUMNS[name]
        if not (ruling := ruling_molecules(terms, entry.molecules)):
            continue
        without = number(float(np.nanmean(terms[~np.isin(entry.molecules, ruling)])), places)
        if without != (shown := number(entry.value(name), places)):
            verdicts = (entry.verdicts[int((entry.molecules == each).argmax())] for each in ruling)
            molecules = tuple(sorted(verdict.outcome.conformer.molecule for verdict in verdicts))
            changes[molecules].append(f"{heading} is {without}, not {shown}")
    return changes
