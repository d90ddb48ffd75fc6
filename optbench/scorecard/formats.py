"""A scorecard as text for the terminal, Markdown, LaTeX, JSON or a page."""

from __future__ import annotations

import io
import json
import math
from dataclasses import replace
from typing import Any, TextIO

from optbench.report import latex
from optbench.report.markdown import table_to_markdown
from optbench.report.terminal import Terminal
from optbench.scorecard import results, tables
from optbench.scorecard.standings import Row, Scorecard
from optbench.store.schema import Body, encode
from optbench.tables import Table
from optbench.version import VERSION


def render(card: Scorecard, format_name: str, verbose: bool) -> str:
    """Return a scorecard in one format."""
    if format_name == "json":
        return json.dumps(_document(card), allow_nan=False, indent=1) + "\n"
    if format_name == "html":
        from optbench.scorecard.page import to_html

        return to_html(card)
    if format_name == "table":
        print_scorecard(card, verbose, file := io.StringIO())
        return file.getvalue()
    both = [
        tables.ranking_table(card, with_intervals=verbose),
        tables.unranked_table(card, card.rows),
    ]
    if format_name == "md":
        return "\n\n".join(table_to_markdown(table, level=2) for table in both) + "\n"
    warnings = [each for each in card.notices if each.is_warning]
    return latex.floats([(table, _caption(table)) for table in both], "scorecard", warnings)


def _caption(table: Table) -> str:
    warnings = (each.statement for each in table.notices if each.is_warning)
    has_intervals = any(cell.ends for row in table.rows for cell in row)
    intervals = ["Brackets give 95 % intervals."] * has_intervals
    return " ".join([f"{table.title}.", *intervals, *table.notes, *warnings]).replace("`", "")


def print_scorecard(card: Scorecard, verbose: bool, file: TextIO | None = None) -> None:
    """Print the ranking, and below it what is not ranked of the rows that are not shipped."""
    terminal = Terminal(file)
    board = tables.ranking_table(card, with_intervals=verbose, with_measures=verbose)
    shown = [each for each in board.notices if verbose or each.kind.severity != "detail"]
    terminal.table(replace(board, notices=shown))
    if not card.rows:
        for each in shown:
            terminal.line(each.line, "yellow")
        return
    own = [row for row in card.rows if verbose or not row.shipped]
    unranked = tables.unranked_table(card, own)
    terminal.table(unranked if verbose else replace(unranked, notes=[]))
    more = "--verbose adds intervals and definitions; --output X.html, the worst molecules."
    terminal.line("Brackets hold 95 % intervals." if verbose else more, "dim")


def _document(card: Scorecard) -> Body:
    measures = [
        {
            "name": measure.name,
            "data": measure.set_name,
            "task": measure.task,
            "metric": measure.metric.name,
            "statistic": measure.statistic,
            "unit": tables.unit_of(measure),
            "higher_is_better": measure.metric.higher_is_better,
            "identity": measure.identity,
        }
        for measure in card.suite.measures
    ]
    return {
        "format": results.SCORECARD,
        "format_version": results.FORMAT_VERSION,
        "optbench": VERSION,
        "suite": {"name": card.suite.name, "measures": measures},
        "complete": card.complete,
        "notices": [each.as_json() for each in card.notices],
        "rows": list(map(_row, card.rows)),
    }


def _row(row: Row) -> Body:
    figures = {
        "calculator": row.calculator,
        "shipped": row.shipped,
        "measures": {name: _finite(value) for name, value in row.measures.items()},
        "intervals": {n: ends and list(map(_finite, ends)) for n, ends in row.intervals.items()},
        "n_left_out": row.n_left_out,
        "ranks": row.ranks,
        "mean_rank": row.mean_rank,
        "tied_with_previous": row.tied_with_previous,
        "pct_covered": row.pct_covered,
        "seconds_per_force_call": row.timed.seconds_per_force_call,
        "machine": row.timed.machine,
        "paper": row.paper,
        "notices": [each.as_json() for each in row.warnings],
    }
    return figures if row.shipped else figures | {"result": encode(row.result)}


def _finite(value: float | None) -> Any:
    return None if value is None or math.isinf(value) else value
