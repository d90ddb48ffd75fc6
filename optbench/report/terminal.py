"""Tables for the terminal, which fit 80 columns."""

from __future__ import annotations

import io
import sys
import textwrap
from collections.abc import Iterator
from dataclasses import replace
from typing import TextIO

from rich import box
from rich.console import Console, JustifyMethod
from rich.table import Table as RichTable
from rich.text import Text

from optbench.escaping import plain
from optbench.report import tables
from optbench.report.grouping import Report
from optbench.tables import Cell, Table

WIDTH = 80
_FOLDED, _FOLDED_IF_DENSE = 10, 20  # columns into which a name may be folded
MOST_FAILURES = 5  # listed for each run
_ANSWERS = ("verdict", "place")  # the codes of the notices that are printed in bold
_ASCII = str.maketrans(
    {"–": "-", "Å": "A", "±": "+-", "∇": "nabla", "²": "2", "Δ": "d", "°": " deg", "≡": "#"}
    | {"→": ">", "≈": "~", "†": "*", "‡": "**", "∞": "inf"}
)


def print_report(report: Report, file: TextIO | None = None) -> None:
    """Print a report, by default to standard output. The answer comes first, and stands alone."""
    terminal, verbose = Terminal(file), report.verbose
    for each in report.notices:
        terminal.line(each.line, "yellow")
        terminal.line("")
    for table in tables_of(report):
        terminal.table(table)
    more = "" if verbose else " `report --verbose` adds cost and details."
    terminal.line(f"Brackets hold 95 % intervals.{more}", "dim")


def tables_of(report: Report) -> list[Table]:
    """Return the tables that the terminal shows, each with the notices that it shows."""
    shown, verbose = tables.at_own_levels(report), report.verbose
    for group in report.groups:
        board = tables.leaderboard(group)
        brief = [each for each in board.notices if each.kind.severity != "detail"]
        shown += [board if verbose else replace(board, notices=brief, notes=[])]
        shown += tables.details(group, report.by, only_leading=not verbose)
        shown += [tables.failures(group, MOST_FAILURES)] if verbose else []
    return [*shown, *tables.beside_published(report)]


def to_text(report: Report) -> str:
    """Return the terminal's report without colour."""
    file = io.StringIO()
    print_report(report, file)
    return file.getvalue()


class Terminal:
    """Prints text and tables as they are, never as markup, in whatever encoding there is."""

    def __init__(self, file: TextIO | None = None) -> None:
        file = file or sys.stdout
        self.console = Console(
            file=file,
            width=None if file.isatty() else WIDTH,
            highlight=False,
            force_jupyter=False,  # or in a notebook nothing would reach the file
            force_terminal=False if isinstance(file, io.StringIO) else None,  # despite FORCE_COLOR
        )

    def line(self, text: str, style: str = "") -> None:
        """Print a paragraph."""
        for line in self._text(text, style).wrap(self.console, self.console.width):
            line.rstrip()
            self.console.print(line)

    def table(self, table: Table) -> None:
        """Print a table with its notes, unless it has no rows."""
        if not table.rows:
            return
        self.line(table.title, "bold")
        if table.subtitle:
            self.line(table.subtitle, "dim")
        for part in self._fitted(table):
            self.console.print(part)
        for each in table.notices:
            style = "yellow" if each.is_warning else "bold" if each.code in _ANSWERS else ""
            self.line(each.line, style)
        for note in table.notes:
            self.line(note)
        self.line("")

    def _fitted(self, table: Table) -> Iterator[RichTable]:
        """Yield a table whole, or else in parts that repeat its words, so that no figure is cut."""
        has_units = any(unit for _, unit in table.header)
        heads = [
            self._stacked(name, unit if has_units else None, wraps=table.is_dense)
            for name, unit in table.header
        ]
        rows = [list(map(self._cell, row)) for row in table.rows]
        widths = [
            max(line.cell_len for text in column for line in text.split(allow_blank=True))
            for column in zip(heads, *rows, strict=True)
        ]
        words = range(table.text_columns)
        folded = _FOLDED_IF_DENSE if table.is_dense else _FOLDED
        least = [min(width, folded) if n in words else width for n, width in enumerate(widths)]
        parts = [list(words)]
        for place in range(len(words), len(heads)):
            if sum(least[n] + 1 for n in parts[-1]) + least[place] > self.console.width:
                parts.append(list(words))
            parts[-1].append(place)
        for part in parts:
            gap = int(sum(widths[n] + 2 for n in part) - 2 <= self.console.width)
            drawn = RichTable(
                box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, gap, 0, 0)
            )
            for n in part:
                side: JustifyMethod = "left" if n in words else "right"
                drawn.add_column(heads[n], justify=side, overflow="fold", no_wrap=n not in words)
            for row in rows:
                drawn.add_row(*(row[n] for n in part))
            yield drawn

    def _cell(self, cell: Cell) -> Text:
        if cell.breaks_after and cell.breaks_after in cell.text:
            first, sign, rest = cell.text.partition(cell.breaks_after)
            return self._text(first + sign) + "\n" + self._text(rest)
        return self._stacked(cell.text, cell.interval)

    def _stacked(self, text: str, below: str | None, *, wraps: bool = False) -> Text:
        lines = textwrap.wrap(text, _FOLDED, break_long_words=False) if wraps else [text]
        under = [] if below is None else [self._text(below, "dim not bold")]
        return Text("\n").join([*map(self._text, lines), *under])

    def _text(self, text: str, style: str = "") -> Text:
        text, encoding = plain(text), self.console.encoding
        if not encoding.startswith("utf"):
            text = text.translate(_ASCII).encode(encoding, "replace").decode(encoding)
        return Text(text, style)
