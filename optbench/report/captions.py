"""Captions for a paper: each names the set, the level and the protocol, and so stands alone."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator

from optbench.levels import UNSTATED
from optbench.notices import Notice
from optbench.report import tables
from optbench.report.grouping import Report
from optbench.tables import Table
from optbench.tasks.summary import Group
from optbench.wording import counted

_CODES_LEFT_OUT = ("verdict", "several-runs", "no-reference-geometries", "failed-conformers")
# How papers write the parts of a level or an engine that are not all capitals.
_SPELLINGS = ("ωB97", "def2", "xTB", "aug-", "cc-p", "r2SCAN", "rev", "PySCF", "Psi4")


def captioned_tables(report: Report) -> Iterator[tuple[Table, str]]:
    """Yield every table of a report's figures with its caption, as plain text."""
    for table, group in zip(tables.at_own_levels(report), report.own_levels, strict=True):
        yield table, _caption(table, f"Results {_methods(group)}", report.notices)
    for group in report.groups:
        board, methods = tables.leaderboard(group), _methods(group)
        warnings = [each for each in (*group.notices, *report.notices) if each.is_warning]
        yield board, _caption(board, f"Results {methods}", warnings)
        for table in tables.details(group, report.by):
            yield table, _caption(table, f"{table.title}, {methods}", warnings)
    for table in tables.beside_published(report):
        yield table, _caption(table, f"{table.title}.", report.warnings)


def _caption(table: Table, opening: str, warnings: Iterable[Notice]) -> str:
    sentences = [opening, *table.notes]
    if any(cell.ends for row in table.rows for cell in row):
        sentences.insert(1, "Brackets give 95 % intervals.")
    for each in dict.fromkeys([*table.notices, *warnings]):
        if each.kind.severity != "detail" and each.code not in _CODES_LEFT_OUT:
            text = each.statement
            for level in filter(None, map(each.values.get, ("level", "set_level"))):
                text = text.replace(level, _spelled(level))
            sentences.append(text)
    return " ".join(sentences).replace("`", "")


def _methods(group: Group) -> str:
    """Return the set, the level and the protocol in sentences, which go on from a title."""
    runs = [summary.run for summary in group.runs]

    def either(words: Iterable[object]) -> str:
        return " or ".join(dict.fromkeys(map(str, words)))

    size = counted(len(runs[0].outcomes), "conformer")
    text = f"for the {runs[0].data.name} set ({size})"
    level = either(_spelled(run.data.level) for run in runs if run.data.level != UNSTATED)
    text += f" at the {level} level." if level else ", whose level of theory is not stated."
    if group.task.uses_optimizer:
        protocols = [run.protocol for run in runs]
        optimizers = either(
            p.optimizer + "".join(f" ({key} = {value})" for key, value in p.options.items())
            for p in protocols
        )
        text += (
            f" Geometries were relaxed with {optimizers} for at most "
            f"{either(p.steps for p in protocols)} steps, with a force threshold of "
            f"{either(f'{p.fmax:.3g}' for p in protocols)} eV/Å."
        )
    if oracles := either(_spelled(run.oracle.title) for run in runs if run.oracle):
        text += f" The final geometries were scored with {oracles}."
    added = (pair for run in runs for pair in run.added.items() if pair[1] is not True)
    return text + "".join(
        dict.fromkeys(f" The {task} was found by the {how} method." for task, how in added)
    )


def _spelled(name: str) -> str:
    """Return a level or an engine as a paper writes it, such as ωB97X-D/def2-SVP."""
    name = (
        re.sub(r"(?<=\d)GS\b", "G*", name.upper()).replace("WB97", "ΩB97").replace("D3BJ", "D3(BJ)")
    )
    for spelling in _SPELLINGS:
        name = name.replace(spelling.upper(), spelling)
    return name
