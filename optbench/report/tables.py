"""The tables of a report, in reading order. Each task supplies its own."""

from __future__ import annotations

from optbench.report import published
from optbench.report.grouping import Report
from optbench.report.notes import notes_of
from optbench.report.paired import paired_differences
from optbench.tables import Cell, Table, number
from optbench.tasks.registry import all_metrics
from optbench.tasks.summary import Group, headings


def tables_of(report: Report) -> list[Table]:
    """Return every table of a report's figures."""
    tables = []
    for group in report.groups:
        tables += [leaderboard(group), *details(group, report.by)]
    return tables + ([beside_the_paper(report)] if report.published else [])


def leaderboard(group: Group) -> Table:
    """Return one row for each run, the best first, with the group's warnings and notes."""
    return Table(
        group.title,
        [("calculator", ""), *headings(group.headline)],
        [[Cell(summary.label), *summary.cells(group.headline)] for summary in group.runs],
        subtitle=group.setup,
        warnings=group.warnings,
        notes=notes_of(group),
    )


def details(group: Group, by: str | None, *, with_appendix: bool = False) -> list[Table]:
    """Return the tables that follow a leaderboard, leaving out those with no rows.

    A task's tables come before those of the task that it builds on.
    """
    tables = [table for task in reversed(group.tasks) for table in task.tables(group)]
    tables.append(paired_differences(group))
    if by is not None:
        tables.append(_breakdown(group, by))
    return [t for t in tables if t.rows and (with_appendix or t.place != "appendix")]


def failures(group: Group, most: int | None = None) -> Table:
    """Return the reason for each failed conformer, or for the first `most` of each run."""
    rows, notes = [], []
    for summary in group.runs:
        label, failed = summary.label, summary.failures
        rows += [
            [Cell(label), Cell(a.outcome.conformer.id), Cell(a.failure)] for a in failed[:most]
        ]
        if most is not None and len(failed) > most:
            more = len(failed) - most
            notes.append(f"{label}: {more:,} more. `optbench report --format md` lists all.")
    header = [("calculator", ""), ("conformer", ""), ("reason", "")]
    return Table(group.task.failures_title, header, rows, text_columns=3, notes=notes)


def skipped(group: Group) -> Table:
    """Return each record of the set that was left out, once however many runs name it."""
    records = dict.fromkeys(record for summary in group.runs for record in summary.run.skipped)
    rows = [[Cell(record.place), Cell(record.reason)] for record in records]
    return Table("Skipped records", [("record", ""), ("reason", "")], rows, text_columns=2)


def beside_the_paper(report: Report) -> Table:
    """Return the runs above the published rows, over the denominators that the paper uses."""
    shown = [all_metrics()[name] for name in published.METRICS[:4]]
    rows = [[Cell(s.label), Cell(s.run.data.name), *s.cells(shown)] for s in report.runs]
    for row in published.published_rows():
        quoted = [Cell(number(row[metric.name], 2)) for metric in shown]
        rows.append([Cell(published.label_of(row)), Cell("published"), *quoted])
    header = [("calculator", ""), ("source", ""), *headings(shown)]
    return Table("Beside the published rows", header, rows, 2, notes=[published.CAVEAT])


def _breakdown(group: Group, key: str) -> Table:
    shown = group.headline[:3]
    rows = [
        [Cell(summary.label), Cell(value), Cell(f"{len(sample):,}"), *sample.cells(shown)]
        for summary in group.runs
        for value, sample in summary.split_by(key).items()
    ]
    header = [("calculator", ""), (key, ""), ("n", ""), *headings(shown)]
    return Table(f"By {key}", header, rows, text_columns=2)
