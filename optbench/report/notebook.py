"""Runs as a notebook shows them: the terminal's tables and notices, in plain HTML."""

from __future__ import annotations

import html
from collections.abc import Sequence

from optbench.escaping import plain
from optbench.notices import Notice
from optbench.records import Run
from optbench.report import terminal
from optbench.report.grouping import summarize
from optbench.tables import Table


def to_text(runs: Sequence[Run]) -> str:
    """Return the tables for a console, such as IPython's."""
    return terminal.to_text(summarize(runs)).rstrip()


def to_html(runs: Sequence[Run]) -> str:
    """Return the tables with no style or script, so that they take the notebook's theme."""
    report = summarize(runs)
    tables = [_table(table) for table in terminal.tables_of(report) if table.rows]
    blocks = [*map(_notice, report.notices), *tables, "<p>Brackets hold 95 % intervals.</p>"]
    # The classes keep MathJax from reading a name with dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(blocks)}</div>'


def _table(table: Table) -> str:
    head = "".join(_cell("th", name, unit) for name, unit in table.header)
    rows = ("".join(_cell("td", cell.text, cell.interval) for cell in row) for row in table.rows)
    return (
        f"<p><b>{_text(table.title)}</b><br>{_text(table.subtitle)}</p>"
        f"<table><thead><tr>{head}</tr></thead>"
        f"<tbody>{''.join(f'<tr>{row}</tr>' for row in rows)}</tbody></table>"
        + "".join(map(_notice, table.notices))
        + "".join(f"<p>{_text(note)}</p>" for note in table.notes)
    )


def _cell(tag: str, text: str, below: str | None) -> str:
    small = f"<br><small>{_text(below)}</small>" if below else ""
    return f"<{tag}>{_text(text)}{small}</{tag}>"


def _notice(notice: Notice) -> str:
    return f"<p>{'<b>Warning:</b> ' if notice.is_warning else ''}{_text(notice)}</p>"


def _text(text: str) -> str:
    return html.escape(plain(text))
