"""Tables for a paper. They need the booktabs package and nothing else."""

from __future__ import annotations

from collections.abc import Iterable

from optbench.escaping import latex
from optbench.report.columns import ABSENT, Sheet
from optbench.report.sheets import sheets_of
from optbench.report.summary import Report

_MOST_LINES = 40  # lines of figures in one table, which cannot break across pages


def to_latex(report: Report) -> str:
    """Return each table as a float, with its notes and warnings in the caption."""
    tables = [table for sheet in sheets_of(report) for table in _tables(sheet, report.warnings)]
    return "\n\n".join([r"% Needs \usepackage{booktabs}.", *tables]) + "\n"


def _tables(sheet: Sheet, warnings: list[str]) -> list[str]:
    words = sheet.text_columns
    rows = []
    for row in sheet.rows:
        lines = [_line([latex(c.text) for c in row[:words]] + [_math(c.text) for c in row[words:]])]
        if any(cell.ends for cell in row):
            ends = (cell.ends and ", ".join(map(_math, cell.ends)) for cell in row)
            lines.append(_line(rf"{{\scriptsize[{pair}]}}" if pair else "" for pair in ends))
        rows.append(lines)

    sentences = [f"{sheet.title}; {sheet.subtitle}." if sheet.subtitle else f"{sheet.title}."]
    if any(len(lines) > 1 for lines in rows):
        sentences.append("Brackets hold 95 % intervals.")
    caption = latex(" ".join([*sentences, *sheet.warnings, *sheet.notes, *warnings]))
    head = [
        r"\begin{table}[htbp]",
        r"\centering\footnotesize\setlength{\tabcolsep}{3pt}",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{{'l' * words}{'r' * (len(sheet.header) - words)}}}",
        r"\toprule",
        _line(latex(name) for name, _ in sheet.header),
        _line(latex(unit) for _, unit in sheet.header),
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
