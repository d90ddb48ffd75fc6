"""Tables for a paper. They need the booktabs package and nothing else."""

from __future__ import annotations

from collections.abc import Iterable

from optbench.escaping import latex
from optbench.notices import Notice
from optbench.report.grouping import Report
from optbench.report.tables import tables_of
from optbench.tables import ABSENT, Table

_MOST_LINES = 40  # lines of figures in one table, which cannot break across pages


def to_latex(report: Report) -> str:
    """Return each table as a float, with its notes and warnings in the caption."""
    floats = [text for table in tables_of(report) for text in _floats(table, report.notices)]
    return "\n\n".join([r"% Needs \usepackage{booktabs}.", *floats]) + "\n"


def _floats(table: Table, warnings: list[Notice]) -> list[str]:
    words = table.text_columns
    rows = []
    for row in table.rows:
        lines = [_line([latex(c.text) for c in row[:words]] + [_math(c.text) for c in row[words:]])]
        if any(cell.ends for cell in row):
            ends = (cell.ends and ", ".join(map(_math, cell.ends)) for cell in row)
            lines.append(_line(rf"{{\scriptsize[{pair}]}}" if pair else "" for pair in ends))
        rows.append(lines)

    sentences = [f"{table.title}; {table.subtitle}." if table.subtitle else f"{table.title}."]
    if any(len(lines) > 1 for lines in rows):
        sentences.append("Brackets hold 95 % intervals.")
    caption = latex(
        " ".join(
            [
                *sentences,
                *table.notes,
                *(n.statement for n in (*table.notices, *warnings) if n.kind.severity != "detail"),
            ]
        )
    )
    head = [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{'l' * words}{'r' * (len(table.header) - words)}}}",
        r"\toprule",
        _line(latex(name) for name, _ in table.header),
        _line(latex(unit) for _, unit in table.header),
        r"\midrule",
    ]
    foot = [r"\bottomrule", r"\end{tabular}", r"\end{table}"]
    pages: list[list[str]] = [[]]
    for lines in rows:
        if len(pages[-1]) >= _MOST_LINES:
            pages.append([])
        pages[-1] += lines
    return ["\n".join(head + page + foot) for page in pages]


def _math(figure: str) -> str:
    """Set a number with true signs."""
    if figure == ABSENT or not figure[-1].isdigit():
        return latex(figure)
    digits, _, power = figure.replace(",", "{,}").partition("e")
    return rf"${digits}\times10^{{{int(power)}}}$" if power else f"${digits}$"


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"
