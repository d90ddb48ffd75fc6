"""The metrics of some assessed conformers, with their intervals and paired differences."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.notices import Notice, notice
from optbench.records import Run
from optbench.stats.comparison import Difference, paired_difference, rms_difference
from optbench.stats.intervals import Interval, interval, numbered, statistic_of
from optbench.tables import Cell, cell
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Count, Metric

Derived = TypeVar("Derived")


class Sample:
    """Some conformers' assessments, and their metrics, each computed when it is first asked for."""

    def __init__(self, assessments: Sequence[Assessment]) -> None:
        self.in_set_order = list(assessments)
        #: In order of id, so that two samples of the same conformers pair up.
        self.assessments = sorted(assessments, key=lambda each: each.outcome.conformer.id)
        self._derived: dict[object, Any] = {}

    def __len__(self) -> int:
        return len(self.assessments)

    def _once(self, key: object, compute: Callable[[], Derived]) -> Derived:
        if key not in self._derived:
            self._derived[key] = compute()
        found: Derived = self._derived[key]
        return found

    def derived(self, function: Callable[[Sequence[Assessment]], Derived]) -> Derived:
        """Return a function of the assessments in the set's order, which is computed only once."""
        return self._once(function, lambda: function(self.in_set_order))

    def terms(self, metric: Metric) -> Floats:
        """Return each conformer's term of a metric, with NaN for those outside its denominator."""
        return self._once(
            metric, lambda: np.array(list(map(metric.term, self.assessments)), dtype=np.float64)
        )

    def weighted(self, metric: Metric, terms: Floats | None = None) -> tuple[Floats, Ints]:
        """Return a metric's terms and their molecules, repeated for each atom if it is per atom.

        Intervals and tests draw whole molecules, so the repeats add weight and no certainty.
        """
        terms = self.terms(metric) if terms is None else terms
        if not metric.is_per_atom:
            return terms, self.molecules
        atoms = np.array([len(each.outcome.conformer.start) for each in self.assessments], int)
        atoms[np.isnan(terms)] = 0
        return terms.repeat(atoms), self.molecules.repeat(atoms)

    def value(self, metric: Metric) -> float | None:
        """Return a metric, or None if there is nothing to average."""
        return self._once(
            (metric,), lambda: statistic_of(metric.statistic, self.weighted(metric)[0])
        )

    def interval(self, metric: Metric) -> Interval | None:
        """Return a metric's 95 % interval."""
        return interval(metric.statistic, *self.weighted(metric))

    def cells(self, metrics: Iterable[Metric]) -> list[Cell]:
        """Return the cells of some metrics, with their intervals."""
        return [
            cell(
                self.value(m), self.interval(m) if m.column.has_interval else None, m.column.places
            )
            for m in metrics
        ]

    def counted(self, count: Count) -> list[str]:
        """Return the ids of the conformers that a count counts, in the set's order."""
        return self._once(
            count, lambda: [a.outcome.conformer.id for a in self.in_set_order if count.test(a)]
        )

    def count(self, count: Count) -> int:
        """Return how many conformers a count counts."""
        return len(self.counted(count))

    @functools.cached_property
    def molecules(self) -> Ints:
        """Each conformer's molecule, as a number."""
        return numbered([each.outcome.conformer.molecule for each in self.assessments])

    def minus(self, other: Sample, metric: Metric, comparisons: int = 1) -> Difference | None:
        """Return the paired difference from a sample of the same ids, as one of `comparisons`."""
        if metric.statistic == "rms":
            terms = self.terms(metric), other.terms(metric)
            return rms_difference(*terms, self.molecules, comparisons=comparisons)
        differences, share = self.terms(metric) - other.terms(metric), metric.statistic == "share"
        each, molecules = self.weighted(metric, differences)
        found = paired_difference(
            each, np.zeros_like(each), molecules, share=share, comparisons=comparisons
        )
        return found and replace(found, n=int((~np.isnan(differences)).sum()))


class AssessedRun(Sample):
    """The sample of one whole run. Its `label` names the run in notices and tables."""

    def __init__(self, run: Run, label: str, assessments: Sequence[Assessment]) -> None:
        super().__init__(assessments)
        self.run, self.label = run, label

    def notice_of(self, code: str, count: Count, **values: Any) -> Iterator[Notice]:
        """Yield a notice with the `label`, the size `n` and the counted `ids`, if there are any."""
        if ids := self.counted(count):
            yield notice(code, label=self.label, n=len(self), ids=ids, **values)
