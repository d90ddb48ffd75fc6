"""Tables of plain text cells, which the terminal, Markdown, LaTeX and HTML all draw."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from optbench.notices import Notice

ABSENT = "–"


@dataclass(frozen=True)
class Cell:
    """The text of one value, and of the two ends of its interval."""

    text: str
    ends: tuple[str, str] | None = None
    breaks_after: str = ""  # a sign after which the terminal, which is narrow, begins a new line

    @property
    def interval(self) -> str | None:
        """The interval, as every format writes it."""
        return self.ends and f"[{', '.join(self.ends)}]"


@dataclass(frozen=True)
class Table:
    """One table with its notes. Its first `text_columns` hold words, and the rest hold numbers."""

    title: str
    header: list[tuple[str, str]]  # each column's heading and unit
    rows: list[list[Cell]]
    text_columns: int = 1
    subtitle: str = ""
    notices: list[Notice] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # its caption, which explains its columns
    # A "leading" table answers what the user asked: the terminal shows it without --verbose, and
    # the page at full width. An "appendix" follows the page's plots, and is in no other format.
    place: Literal["leading", "grid", "appendix"] = "grid"
    is_dense: bool = False  # it has many columns, so the terminal wraps its headings and not names


def number(value: float | None, places: int, sign: str = "") -> str:
    """Return a number in at most 8 characters."""
    if value is None:
        return ABSENT
    return f"{value:{sign}z.{places}f}" if abs(value) < 1e4 else f"{value:{sign}.1e}"


def cell(
    value: float | None, ends: tuple[float, float] | None, places: int, sign: str = ""
) -> Cell:
    """Return the cell of a value and its interval."""
    return Cell(
        number(value, places, sign), ends and (number(ends[0], places), number(ends[1], places))
    )
