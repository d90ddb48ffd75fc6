"""The scorecard itself: some results as ranked rows, with all that a reader must know of them."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from optbench.errors import InputError
from optbench.notices import Notice, notice, restored
from optbench.records import Run, Runs
from optbench.report.grouping import told_apart
from optbench.scorecard import ranking
from optbench.scorecard.results import PAPER_METRICS, Measured, Result
from optbench.scorecard.suite import Measure, Suite
from optbench.stats.intervals import Interval

#: A result was measured by this command, given with --with, or came with optbench.
Source = Literal["own", "given", "shipped"]
_OF_COVERAGE = ("conformers-not-covered", "failures-left-out", "frames-not-covered")  # said in one


@dataclass(eq=False)
class Row:
    """One calculator's figures. The dictionaries are by the name of a measure."""

    calculator: str
    source: Source
    result: Result = field(repr=False)
    measured: Mapping[Measure, Measured] = field(repr=False)
    paper: dict[str, Any]  # the `level` and the figures, if it has them for the suite's set
    measures: dict[str, float | None] = field(default_factory=dict)
    intervals: dict[str, Interval | None] = field(default_factory=dict)
    ranks: dict[str, float] = field(default_factory=dict)
    n_left_out: dict[str, int] = field(default_factory=dict)  # conformers that a figure lacks
    mean_rank: float = 1.0
    tied_with_previous: bool = False

    @property
    def shipped(self) -> bool:
        """Whether its result came with optbench."""
        return self.source == "shipped"

    @property
    def pct_covered(self) -> float:
        """The share of the sets' molecules for all of whose geometries it gave a result."""
        covered: dict[tuple[str, str], bool] = {}
        for measure, each in self.measured.items():
            lost = set(each.uncovered)
            for id, molecule in zip(each.ids, each.molecules, strict=True):
                key = measure.data, molecule
                covered[key] = covered.get(key, True) and id not in lost
        return 100 * sum(covered.values()) / len(covered)

    def counts_failures(self, measure: Measure) -> bool:
        """Return whether a figure has, as failures, conformers for which it gave no result."""
        return bool(self.measured[measure].uncovered) and not self.n_left_out[measure.name]

    @property
    def timed(self) -> Measured:
        """The first measure that has the time of a force call, or else the first."""
        every = list(self.measured.values())
        return next((each for each in every if each.seconds_per_force_call), every[0])

    @property
    def warnings(self) -> list[Notice]:
        """The warnings of its runs, each under the name of the first measure that has it."""
        found: dict[str, Notice] = {}
        for measure, each in self.measured.items():
            for warning in restored(each.warnings, list(each.warnings.values())):
                found.setdefault(warning, warning.of(f"In {measure.name}"))
        return list(found.values())


@dataclass(eq=False)
class Scorecard:
    """Ranked rows, the best first. `str` gives it in the format that was asked for."""

    suite: Suite = field(repr=False)
    rows: list[Row]
    notices: list[Notice]
    runs: list[Run] = field(default_factory=Runs, repr=False)  # those that the command made
    text: str = field(default="", repr=False)

    @property
    def complete(self) -> bool:
        """Whether every calculator that was to be measured has its row."""
        return all(run.complete for run in self.runs)

    def __str__(self) -> str:
        return self.text

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(self.text)


def ranked(suite: Suite, results: Sequence[tuple[Result, Source]]) -> Scorecard:
    """Return the scorecard of results that each have all of a suite's measures."""
    rows = [_row(suite, name, *pair) for name, pair in zip(_names(results), results, strict=True)]
    if not rows:
        return Scorecard(suite, [], [])
    ranks: dict[str, ranking.Ranks] = {}
    for measure in suite.measures:
        _check_same_conformers(measure, rows)
        name, column = measure.name, [row.measured[measure] for row in rows]
        if found := ranking.ranks_in(measure, column):
            ranks[name] = found
        for place, left_out in enumerate(ranking.n_left_out(measure, column)):
            rows[place].measures[name] = ranking.value_of(measure, column[place])
            rows[place].intervals[name] = ranking.interval_of(measure, column[place])
            rows[place].n_left_out[name] = left_out
            rows[place].ranks |= {name: float(found.draws[0, place])} if found else {}
    for row in rows:
        row.mean_rank = float(np.mean(list(row.ranks.values()) or [1]))
    order = sorted(rows, key=lambda r: (r.result.wrong_forces, r.mean_rank, -r.pct_covered))
    for upper, lower in itertools.pairwise(order):
        if upper.result.wrong_forces == lower.result.wrong_forces:
            places = rows.index(upper), rows.index(lower)
            is_apart = bool(ranks) and ranking.can_tell_apart([*ranks.values()], *places)
            lower.tied_with_previous = not is_apart
    notices = [each for row in order if row.source == "own" for each in _standing(row, order)]
    if empty := [measure.name for measure in suite.measures if measure.name not in ranks]:
        notices.append(notice("measure-without-figures", names=empty))
    notices += _warnings(suite, order)
    few = [name for name, each in ranks.items() if each.n_molecules < ranking.FEWEST_MOLECULES]
    if few and len(rows) > 1:
        notices.append(notice("too-few-to-rank", names=few, n=ranking.FEWEST_MOLECULES))
    return Scorecard(suite, order, notices)


def _row(suite: Suite, name: str, result: Result, source: Source) -> Row:
    measured = {measure: each for measure in suite.measures if (each := result.of(measure))}
    paper: dict[str, Any] = dict.fromkeys(["level", *PAPER_METRICS])
    if result.paper and suite.paper and result.paper.identity == suite.paper.identity:
        paper |= {**result.paper.figures, "level": result.paper.level}
    return Row(name, source, result, measured, paper)


def _names(results: Sequence[tuple[Result, Source]]) -> list[str]:
    """Return each calculator's name, with what tells it from others of that name and source."""
    names = [result.calculator.name for result, _ in results]
    specs = [result.calculator.spec for result, _ in results]
    for source in {source for _, source in results}:
        places = [place for place, pair in enumerate(results) if pair[1] == source]
        apart = told_apart([names[n] for n in places], [[specs[n] for n in places]])
        for place, name in zip(places, apart, strict=True):
            names[place] = name
    return names


def _check_same_conformers(measure: Measure, rows: Sequence[Row]) -> None:
    first = rows[0].measured[measure]
    for row in rows[1:]:
        each = row.measured[measure]
        if (each.ids, each.molecules, each.atoms) != (first.ids, first.molecules, first.atoms):
            raise InputError(
                f"The results of {rows[0].calculator} and {row.calculator} hold different "
                f"conformers for {measure.name!r}. Measure both with this release of optbench."
            )


def _standing(row: Row, order: Sequence[Row]) -> Iterator[Notice]:
    """Yield where a row stands, and where it is strongest and weakest."""
    if len(order) < 2 or not row.ranks:
        return
    place, best, worst = order.index(row), min(row.ranks.values()), max(row.ranks.values())
    case = "forces" if row.result.wrong_forces else "even" if best == worst else ""
    strongest, weakest = ([n for n, r in row.ranks.items() if r == end] for end in (best, worst))
    values = {"strongest": strongest, "weakest": weakest, "best": best, "worst": worst}
    yield notice("place", case=case, label=row.calculator, place=place + 1, n=len(order), **values)


def _warnings(suite: Suite, order: Sequence[Row]) -> Iterator[Notice]:
    """Yield the warnings of the rows that are not shipped, and of any set that is the user's."""
    found = []
    for row in (row for row in order if not row.shipped):
        own = (w for w in row.warnings if not (suite.is_bundled and w.kind.about == "set"))
        found += [each for each in own if each.code not in _OF_COVERAGE]
        if names := [name for name, left_out in row.n_left_out.items() if left_out]:
            found.append(notice("figures-leave-out", label=row.calculator, names=names))
        if names := [measure.name for measure in suite.measures if row.counts_failures(measure)]:
            found.append(notice("figures-count-failures", label=row.calculator, names=names))
        lost = ((id, m.reasons.get(id)) for m in row.measured.values() for id in m.uncovered)
        for id, reason in itertools.islice((pair for pair in lost if pair[1]), 1):
            found.append(notice("first-without-result", label=row.calculator, id=id, why=reason))
    yield from dict.fromkeys(found)
