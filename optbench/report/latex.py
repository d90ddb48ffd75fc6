"""Tables for a paper. They need the booktabs package, and graphicx to shrink a wide table."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from optbench.escaping import latex
from optbench.notices import Notice
from optbench.report.captions import captioned_tables
from optbench.report.grouping import Report
from optbench.tables import ABSENT, Table

_MOST_LINES = 36  # lines of figures in one table, which cannot break across pages
_LONGEST = 36  # characters in a cell that is not wrapped
_SUBSCRIPT = re.compile(r"\b(pct|E)\\_((?:T|opt|success|div|settled)(?:\\_[a-z]+)?)\b")
_FLOAT = r"""
\begin{table}[htbp]
\centering\footnotesize\setlength{\tabcolsep}{4pt}\providecommand{\resizebox}[3]{#3}
\caption{%s}
\label{tab:%s}
\smallskip\sbox0{\begin{tabular}{%s}
\toprule
%s
\bottomrule
\end{tabular}}
\ifdim\wd0>\linewidth\resizebox{\linewidth}{!}{\usebox0}\else\usebox0\fi
\end{table}"""


def to_latex(report: Report) -> str:
    """Return all of a report's tables."""
    name = "-".join(re.findall("[A-Za-z0-9]+", report.runs[0].run.data.name))
    return floats(captioned_tables(report), name, report.warnings)


def floats(captioned: Iterable[tuple[Table, str]], label: str, warnings: Iterable[Notice]) -> str:
    """Return each table as a float, below comments that hold the warnings with their remedies."""
    comments = ["Needs \\usepackage{booktabs,graphicx}.", *(latex(w.line) for w in warnings)]
    found: list[str] = []
    for table, caption in captioned:
        words = table.text_columns
        columns = "l" * words + "r" * (len(table.header) - words)
        for page in _pages(table):
            found.append(_FLOAT % (_text(caption), f"{label}-{len(found) + 1}", columns, page))
    return "\n".join([*(f"% {comment}" for comment in comments), *found, ""])


def _pages(table: Table) -> Iterator[str]:
    """Yield a table's lines a page at a time, each below the headings."""
    head = [_line(map(_text, line)) for line in zip(*table.header, strict=True) if any(line)]
    words, lines, height = table.text_columns, [], 0
    for row in table.rows:
        texts = [_text(row[0].text), *(_wrapped(cell.text) for cell in row[1:words])]
        lines.append(_line([*texts, *(_math(cell.text) for cell in row[words:])]))
        height += max(len(cell.text) // _LONGEST for cell in row) + 1 + any(c.ends for c in row)
        if any(cell.ends for cell in row):
            ends = (cell.ends and ", ".join(map(_math, cell.ends)) for cell in row)
            lines.append(_line(rf"{{\scriptsize[{pair}]}}" if pair else "" for pair in ends))
        if height >= _MOST_LINES or row is table.rows[-1]:
            yield "\n".join([*head, r"\midrule", *lines])
            lines, height = [], 0


def _text(text: str) -> str:
    """Set text, with the subscripts of names such as pct_T."""
    escaped = "-{}-".join(map(latex, text.split("--")))  # two hyphens are no dash
    marked = _SUBSCRIPT.sub(
        lambda name: name[1] + r"$_\mathrm{" + name[2].replace(r"\_", ",") + "}$", escaped
    )
    return marked.replace(r"$_\mathrm{T}$", "$_T$")


def _wrapped(text: str) -> str:
    box = r"\parbox[t]{0.4\linewidth}{\raggedright %s\strut}"
    return box % _text(text) if len(text) > _LONGEST and " " in text else _text(text)


def _math(figure: str) -> str:
    """Set a number with true signs."""
    if figure == ABSENT or not figure[-1].isdigit():
        return latex(figure)
    if figure[0] in "†‡":
        return latex(figure[0]) + _math(figure[1:])
    digits, _, power = figure.replace(",", "{,}").partition("e")
    return rf"${digits}\times10^{{{int(power)}}}$" if power else f"${digits}$"


def _line(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"
