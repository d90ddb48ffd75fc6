"""Tables in GitHub's Markdown."""

from __future__ import annotations

from collections.abc import Iterable

from optbench.escaping import markdown
from optbench.report import tables
from optbench.report.grouping import Report
from optbench.tables import Cell, Table


def to_markdown(report: Report) -> str:
    """Return every table, with the reason for each failed conformer."""
    blocks = [f"> **Warning:** {markdown(warning)}" for warning in report.notices]
    blocks += [table_to_markdown(table, level=2) for table in tables.at_own_levels(report)]
    for group in report.groups:
        blocks.append(table_to_markdown(tables.leaderboard(group), level=2))
        details = [*tables.details(group, report.by), tables.failures(group), tables.skipped(group)]
        blocks += [table_to_markdown(table) for table in details if table.rows]
    blocks += [table_to_markdown(table, level=2) for table in tables.beside_published(report)]
    return "\n\n".join([*blocks, "Brackets hold 95 % intervals."]) + "\n"


def table_to_markdown(table: Table, level: int = 3) -> str:
    """Return one table under a heading, with its notes."""
    numbers = len(table.header) - table.text_columns
    lines = [
        _line(markdown(f"{name} ({unit})" if unit else name) for name, unit in table.header),
        _line([":--"] * table.text_columns + ["--:"] * numbers),
    ]
    for row in table.rows:
        words = [markdown(cell.text) for cell in row[: table.text_columns]]
        lines.append(_line(words + [_figure(cell) for cell in row[table.text_columns :]]))
    notes = [*(each for each in table.notices if not each.is_warning), *table.notes]
    blocks = [
        f"{'#' * level} {markdown(table.title)}",
        markdown(table.subtitle),
        "\n".join(lines),
        *(f"> **Warning:** {markdown(warning)}" for warning in table.notices if warning.is_warning),
        "\n".join(f"- {markdown(note)}" for note in notes),
    ]
    return "\n\n".join(filter(None, blocks))


def _figure(cell: Cell) -> str:
    return f"{cell.text} {cell.interval}" if cell.interval else cell.text


def _line(cells: Iterable[str]) -> str:
    return f"| {' | '.join(cells)} |"
