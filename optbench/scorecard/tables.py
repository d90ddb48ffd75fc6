"""A scorecard's two tables, which every format draws."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from optbench.notices import Notice, notice
from optbench.scorecard.results import PAPER_METRICS
from optbench.scorecard.standings import Row, Scorecard
from optbench.scorecard.suite import Measure
from optbench.tables import ABSENT, Cell, Table, number

_MARKS = {"own": "→ ", "given": "+ ", "shipped": ""}


def marked_name(row: Row) -> str:
    """Return a row's name, after the sign of where its result is from."""
    return _MARKS[row.source] + row.calculator


def unit_of(measure: Measure) -> str:
    """Return a measure's unit, or nothing if its column names only a statistic."""
    unit = measure.metric.column.unit
    return "" if unit in ("mean", "median") else unit


def shown(measure: Measure, value: float | None) -> str:
    """Return a measure's value as text. Shares and errors of forces need fewer places here."""
    if value is not None and math.isinf(value):
        return "∞" if value > 0 else "-∞"
    fewer = measure.statistic == "share" or measure.metric.is_per_atom
    return number(value, measure.metric.column.places - fewer)


def ranking_table(card: Scorecard, *, with_intervals: bool, with_measures: bool = True) -> Table:
    """Return a row for each calculator, the best first, with the notices and the legend."""
    measures = card.suite.measures

    def cell(row: Row, measure: Measure) -> Cell:
        ends = row.intervals[measure.name] if with_intervals else None
        signs = "†" * bool(row.n_left_out[measure.name]) + "‡" * row.counts_failures(measure)
        text = signs + shown(measure, row.measures[measure.name])
        return Cell(text, ends and (shown(measure, ends[0]), shown(measure, ends[1])))

    rows = [
        [
            Cell(f"{place}{' ≈' * row.tied_with_previous}"),
            Cell(marked_name(row)),
            Cell(number(row.mean_rank, 1)),
            *(cell(row, measure) for measure in measures),
        ]
        for place, row in enumerate(card.rows, 1)
    ]
    header = [("", ""), ("calculator", ""), ("mean", "rank")]
    header += [(measure.name, unit_of(measure)) for measure in measures]
    signs = " ".join(_signs({sign for row in rows for each in row for sign in each.text}, card))
    notes = [*filter(None, [signs]), *(map(definition, measures) if with_measures else ())]
    title = f"Scorecard: {card.suite.name}"
    return Table(title, header, rows, 2, notices=card.notices, notes=notes, is_dense=True)


def _signs(characters: set[str], card: Scorecard) -> Iterator[Notice]:
    sources = {row.source for row in card.rows}
    cases = {"own": "own" in sources, "given": "given" in sources, "tied": "≈" in characters}
    cases |= {"left-out": "†" in characters, "failures": "‡" in characters}
    cases |= {"infinite": "∞" in characters}
    return (notice("scorecard-sign", case=case) for case, is_used in cases.items() if is_used)


def definition(measure: Measure) -> Notice:
    """Return what a measure is, in a sentence."""
    level = measure.keywords.get("level")
    protocol = "limit", "optimizer", "steps", "fmax", "escape_saddles"
    settings = [f", {key}={value}" for key, value in measure.keywords.items() if key in protocol]
    return notice(
        "scorecard-legend",
        case="measure",
        name=measure.name,
        statistic="median of " * (measure.statistic != measure.metric.statistic),
        metric=measure.metric.name,
        data=measure.set_name,
        level=f" at {level}" if level else "",
        settings="".join(settings),
        better="higher" if measure.metric.higher_is_better else "lower",
    )


def unranked_table(card: Scorecard, rows: Sequence[Row]) -> Table:
    """Return some rows' coverage and cost, and the paper's figures if the suite has them."""
    paper = PAPER_METRICS if card.suite.paper else ()
    header = [("calculator", ""), *[("scored at", "")] * bool(paper), ("covered", "%")]
    header += [("force call", "ms"), *((name, "%") for name in paper)]
    cells = [
        [
            Cell(marked_name(row)),
            *[Cell(row.paper["level"] or ABSENT, breaks_after="/")] * bool(paper),
            Cell(number(row.pct_covered, 0)),
            Cell(_milliseconds(row.timed.seconds_per_force_call)),
            *(Cell(number(row.paper[name], 1)) for name in paper),
        ]
        for row in rows
    ]
    notes: list[str] = [notice("scorecard-legend", case="unranked")]
    if card.suite.paper:
        notes.append(notice("scorecard-legend", case="paper", data=card.suite.paper.set_name))
    machines: dict[str, list[str]] = {}
    for row in rows:
        machines.setdefault(row.timed.machine, []).append(marked_name(row))
    notes += [
        f"Timed on {machine}" + (f": {', '.join(names)}." if len(machines) > 1 else ".")
        for machine, names in machines.items()
    ]
    return Table("Not ranked", header, cells, 1 + bool(paper), notes=notes, is_dense=True)


def _milliseconds(seconds: float | None) -> str:
    return number(seconds and 1000 * seconds, 2 if (seconds or 0) < 1e-3 else 1)
