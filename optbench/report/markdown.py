"""Tables in GitHub's Markdown."""

from __future__ import annotations

from collections.abc import Iterable

from optbench.escaping import markdown
from optbench.report import sheets
from optbench.report.columns import Cell, Sheet
from optbench.report.summary import Report


def to_markdown(report: Report) -> str:
    """Return every table, with the reason for each failed conformer."""
    blocks = [f"> **Warning:** {markdown(warning)}" for warning in report.warnings]
    for group in report.groups:
        blocks.append(sheet_to_markdown(sheets.leaderboard(group), level=2))
        details = [*sheets.details(group, report.by), sheets.failures(group), sheets.skipped(group)]
        blocks += [sheet_to_markdown(sheet) for sheet in details if sheet.rows]
    if report.published:
        blocks.append(sheet_to_markdown(sheets.beside_the_paper(report), level=2))
    return "\n\n".join([*blocks, "Brackets hold 95 % intervals."]) + "\n"


def sheet_to_markdown(sheet: Sheet, level: int = 3) -> str:
    """Return one table under a heading, with its notes."""
    numbers = len(sheet.header) - sheet.text_columns
    table = [
        _line(markdown(f"{name} ({unit})" if unit else name) for name, unit in sheet.header),
        _line([":--"] * sheet.text_columns + ["--:"] * numbers),
    ]
    for row in sheet.rows:
        words = [markdown(cell.text) for cell in row[: sheet.text_columns]]
        table.append(_line(words + [_figure(cell) for cell in row[sheet.text_columns :]]))
    blocks = [
        f"{'#' * level} {markdown(sheet.title)}",
        markdown(sheet.subtitle),
        "\n".join(table),
        *(f"> **Warning:** {markdown(warning)}" for warning in sheet.warnings),
        "\n".join(f"- {markdown(note)}" for note in sheet.notes),
    ]
    return "\n\n".join(filter(None, blocks))


def _figure(cell: Cell) -> str:
    return cell.text if cell.ends is None else f"{cell.text} [{', '.join(cell.ends)}]"


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
