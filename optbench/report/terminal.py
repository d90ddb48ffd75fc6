"""Tables for the terminal, which fit 80 columns."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from optbench.escaping import plain
from optbench.records import Run
from optbench.report import tables
from optbench.report.grouping import Report, summarize
from optbench.tables import Cell, Table

WIDTH = 80
MOST_FAILURES = 5  # listed for each run
_ASCII = str.maketrans(
    {"–": "-", "Å": "A", "±": "+-", "∇": "nabla", "²": "2", "Δ": "d", "°": " deg", "≡": "#"}
)


def print_table(runs: Sequence[Run]) -> None:
    """Print the report of some runs to standard output."""
    print_report(summarize(runs))


def print_report(report: Report, file: TextIO | None = None) -> None:
    """Print a report, by default to standard output."""
    terminal = Terminal(file)
    for warning in report.warnings:
        terminal.line(f"Warning: {warning}", "yellow")
        terminal.line("")
    for table in tables.at_own_levels(report):
        terminal.table(table)
    for group in report.groups:
        terminal.table(tables.leaderboard(group))
        for table in [*tables.details(group, report.by), tables.failures(group, MOST_FAILURES)]:
            terminal.table(table)
    for table in tables.beside_published(report):
        terminal.table(table)
    terminal.line("The range under a figure is its 95 % interval.", "dim")


def to_text(report: Report) -> str:
    """Return the terminal's report without colour."""
    file = io.StringIO()
    print_report(report, file)
    return file.getvalue()


class Terminal:
    """Prints text and tables as they are, never as markup, in whatever encoding there is."""

    def __init__(self, file: TextIO | None = None) -> None:
        file = file or sys.stdout
        self.console = Console(file=file, width=None if file.isatty() else WIDTH, highlight=False)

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
        drawn = RichTable(
            box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0)
        )
        for place, (heading, unit) in enumerate(table.header):
            words = place < table.text_columns
            drawn.add_column(
                self._stacked(heading, unit if any(u for _, u in table.header) else None),
                justify="left" if words else "right",
                overflow="fold",
                no_wrap=not words,
            )
        for row in table.rows:
            drawn.add_row(*(self._cell(cell) for cell in row))
        self.console.print(drawn)
        for warning in table.warnings:
            self.line(f"Warning: {warning}", "yellow")
        for note in table.notes:
            self.line(note)
        self.line("")

    def _cell(self, cell: Cell) -> Text:
        if cell.breaks_after and cell.breaks_after in cell.text:
            first, sign, rest = cell.text.partition(cell.breaks_after)
            return self._text(first + sign) + "\n" + self._text(rest)
        return self._stacked(cell.text, _range(cell))

    def _stacked(self, text: str, below: str | None) -> Text:
        if below is None:
            return self._text(text)
        return Text("\n").join([self._text(text), self._text(below, "dim not bold")])

    def _text(self, text: str, style: str = "") -> Text:
        text, encoding = plain(text), self.console.encoding
        if not encoding.startswith("utf"):
            text = text.translate(_ASCII).encode(encoding, "replace").decode(encoding)
        return Text(text, style)


def _range(cell: Cell) -> str | None:
    if cell.ends is None:
        return None
    return (".." if cell.ends[0].startswith("-") else "–").join(cell.ends)
