"""Tables for the terminal, which fit 80 columns."""

from __future__ import annotations

import io
import sys
from collections.abc import Sequence
from typing import TextIO

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from optbench.escaping import plain
from optbench.records import Run
from optbench.report import sheets
from optbench.report.columns import Cell, Sheet
from optbench.report.summary import Report, summarize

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
    for group in report.groups:
        terminal.sheet(sheets.leaderboard(group))
        for sheet in [*sheets.details(group, report.by), sheets.failures(group, MOST_FAILURES)]:
            terminal.sheet(sheet)
    if report.published:
        terminal.sheet(sheets.beside_the_paper(report))
    terminal.line("The range under a figure is its 95 % interval.", "dim")


def to_text(report: Report) -> str:
    """Return the terminal's report without colour."""
    file = io.StringIO()
    print_report(report, file)
    return file.getvalue()


class Terminal:
    """Prints text and sheets as they are, never as markup, in whatever encoding there is."""

    def __init__(self, file: TextIO | None = None) -> None:
        file = file or sys.stdout
        self.console = Console(file=file, width=None if file.isatty() else WIDTH, highlight=False)

    def line(self, text: str, style: str = "") -> None:
        """Print a paragraph."""
        for line in self._text(text, style).wrap(self.console, self.console.width):
            line.rstrip()
            self.console.print(line)

    def sheet(self, sheet: Sheet) -> None:
        """Print a table with its notes, unless it has no rows."""
        if not sheet.rows:
            return
        self.line(sheet.title, "bold")
        if sheet.subtitle:
            self.line(sheet.subtitle, "dim")
        table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
        for place, (heading, unit) in enumerate(sheet.header):
            words = place < sheet.text_columns
            table.add_column(
                self._stacked(heading, unit if any(u for _, u in sheet.header) else None),
                justify="left" if words else "right",
                overflow="fold",
                no_wrap=not words,
            )
        for row in sheet.rows:
            table.add_row(*(self._stacked(cell.text, _range(cell)) for cell in row))
        self.console.print(table)
        for warning in sheet.warnings:
            self.line(warning, "yellow")
        for note in sheet.notes:
            self.line(note)
        self.line("")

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
