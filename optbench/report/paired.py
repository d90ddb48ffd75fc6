"""Paired differences, which set each run against the next in rank: the verdict and the table."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from optbench.notices import Notice, notice
from optbench.stats.comparison import SIGNIFICANCE, Difference
from optbench.tables import ABSENT, Cell, Table, cell, number
from optbench.tasks.declarations import Metric
from optbench.tasks.registry import views_of
from optbench.tasks.summary import Group, RunSummary, headings

Differences = dict[Metric, Difference | None]


def neighbour_differences(group: Group) -> dict[tuple[RunSummary, RunSummary], Differences]:
    """Compare each run with the next in rank, allowing for the number of these comparisons.

    A calculator that has several optimizers is also compared with its own next run.
    """
    pairs = list(itertools.pairwise(group.runs))
    for calculator in dict.fromkeys(summary.run.calculator.spec for summary in group.runs):
        own = [each for each in group.runs if each.run.calculator.spec == calculator]
        if len({summary.run.protocol.optimizer for summary in own}) > 1:
            pairs += [pair for pair in itertools.pairwise(own) if pair not in pairs]
    count = sum(
        not np.isnan(first.terms(metric) - second.terms(metric)).all()
        for (first, second), metric in itertools.product(pairs, group.compared)
    )
    return {
        (first, second): {metric: first.minus(second, metric, count) for metric in group.compared}
        for first, second in pairs
    }


def verdict(group: Group) -> Iterator[Notice]:
    """Yield whether the first run is better than the second by more than noise."""
    if len(group.runs) < 2:
        return
    first, second = group.runs[:2]
    known = {m: d for m, d in neighbour_differences(group)[first, second].items() if d}
    if not known:
        return
    # A leading metric of the ranking that is not compared, such as pct_div, can only be a caveat.
    caveats = {m: d for m in group.ranking[:2] if m not in known and (d := first.minus(second, m))}
    better, worse = (
        " and ".join(
            _heading(metric, found, first, second)
            for metric, found in differences.items()
            if found.significant and side * metric.sign * found.mean > 0
        )
        for side, differences in ((1, known), (-1, caveats | known))
    )
    case = "few" if all(each.too_few for each in known.values()) else "noise"
    case = "split" if better and worse else "mixed" if worse else "better" if better else case
    if second.run.force_problem and not first.run.force_problem:
        case = "forces"
    compared = " or ".join(metric.column.heading for metric in known)
    names = {"first": _named(first), "second": _named(second), "compared": compared}
    yield notice("verdict", case=case, better=better, worse=worse, **names)
    doubtful = {
        metric.column.heading: found.n_comparisons
        for metric, found in known.items()
        if not found.significant and found.p_value < SIGNIFICANCE
    }
    if doubtful and len(group.runs) > 2:
        yield notice("only-alone", metrics=list(doubtful), n=max(doubtful.values()), **names)


def _named(summary: RunSummary) -> str:
    """Return a run's label for a sentence, in quotes if it would read as a list."""
    return f'"{summary.label}"' if "," in summary.label else summary.label


def against_the_best(group: Group) -> Iterator[Notice]:
    """Yield which runs cannot be told from the best, in each metric that decides between methods.

    The correction is that of the verdict, so that the two agree. With two runs the verdict is all.
    """
    if len(group.runs) < 3:
        return
    found = [d for pair in neighbour_differences(group).values() for d in pair.values() if d]
    count = max([len(group.runs) - 1, *(each.n_comparisons for each in found)])
    for metric in (metric for view in views_of(group.tasks) for metric in view.deciding):
        if (best := _best(group, metric)) is None:
            continue
        standings: dict[str, list[str]] = {"tied": [], "worse": [], "few": [], "apart": []}
        for other in group.runs:
            if other is not best:
                standings[_standing(best, other, metric, count)].append(_named(other))
        parts = [
            notice("standing", case=case, labels=", ".join(labels), n=count)
            for case, labels in standings.items()
            if labels
        ]
        values = {"metric": metric.column.heading, "best": _named(best), "others": " ".join(parts)}
        yield notice("against-the-best", **values, **standings)


def _best(group: Group, metric: Metric) -> RunSummary | None:
    """Return the best run in a mean. A term that a run lacks counts as the worst that any has."""
    runs = [s for s in group.runs if s.value(metric) is not None and not s.run.force_problem]
    if not runs or metric is group.ranking[0]:
        return next(iter(runs), None)
    losses = np.array([-metric.sign * summary.terms(metric) for summary in runs])
    filled = np.where(np.isnan(losses), np.fmax.reduce(losses), losses)
    return runs[int(np.nansum(filled, axis=1).argmin())]


def _standing(best: RunSummary, other: RunSummary, metric: Metric, comparisons: int) -> str:
    found = best.minus(other, metric, comparisons)
    if found is None or other.run.force_problem:
        return "apart"
    if found.significant:
        return "worse" if metric.sign * found.mean > 0 else "apart"
    return "few" if found.too_few else "tied"


def _heading(metric: Metric, found: Difference, *runs: RunSummary) -> str:
    """Return a metric's heading, with the number of pairs if a run has terms that are left out."""
    most = max(np.count_nonzero(~np.isnan(summary.terms(metric))) for summary in runs)
    return metric.column.heading + (f" ({found.n:,} shared conformers)" if found.n < most else "")


def paired_differences(group: Group) -> Table:
    """Return the table, which has no rows if the molecules are too few to tell any pair apart.

    Where no column is a share of all conformers, it says how many pair up.
    """
    rows, count, can_tell = [], 0, False
    with_size = all(metric.statistic != "share" for metric in group.compared)
    for (first, second), differences in neighbour_differences(group).items():
        known = {metric: found for metric, found in differences.items() if found}
        if not known:
            continue
        count += len(known)
        real = [metric.column.heading for metric, found in known.items() if found.significant]
        otherwise = "too few to tell" if all(d.too_few for d in known.values()) else "no"
        can_tell |= not all(found.too_few for found in known.values())
        rows.append(
            [
                Cell(f"{first.label} vs {second.label}"),
                Cell(f"yes: {', '.join(real)}" if real else otherwise),
                *([Cell(f"{max(found.n for found in known.values()):,}")] if with_size else []),
                *(_difference(found, m.column.places) for m, found in differences.items()),
            ]
        )
    header = [
        ("runs", ""),
        ("more than noise?", f"p < 0.05 / {count}" if count > 1 else "p < 0.05"),
        *([("shared", "")] if with_size else []),
        *headings(group.compared),
    ]
    note = "A difference is more than noise where its interval excludes 0."
    if count > 1:
        note += (
            f" The intervals are widened for the {count} comparisons, to hold together at 95 % "
            "(Bonferroni)."
        )
    table = Table("Paired differences", header, rows if can_tell else [], 2, notes=[note])
    # With a column of cost it compares optimizers, and their long names need the page's width.
    return replace(table, place="leading") if any(m.is_cost for m in group.compared) else table


def _difference(found: Difference | None, places: int) -> Cell:
    """Return a difference's cell. Where its interval excludes 0, no end is rounded to 0."""
    if found is None:
        return Cell(ABSENT)
    if found.interval is None or not found.significant:
        return cell(found.mean, found.interval, places, "+")

    def nonzero(value: float, sign: str = "") -> str:
        return number(value, places, sign) if round(value, places) else f"{value:{sign}.1g}"

    return Cell(nonzero(found.mean, "+"), (nonzero(found.interval[0]), nonzero(found.interval[1])))
