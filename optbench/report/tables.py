"""The tables of a report, in reading order. Each task supplies its own."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from optbench.notices import notice
from optbench.report import published
from optbench.report.grouping import Report
from optbench.report.paired import paired_differences
from optbench.tables import Cell, Table, number
from optbench.tasks.registry import all_metrics, views_of
from optbench.tasks.summary import Group, RunSummary, headings


def leaderboard(group: Group) -> Table:
    """Return one row for each run, the best first, with the group's notices and legend."""
    return Table(
        group.title,
        [("calculator", ""), *headings(group.headline)],
        [[Cell(summary.label), *summary.cells(group.headline)] for summary in group.runs],
        subtitle=group.setup,
        notices=[each for each in group.notices if each.kind.about != "legend"],
        notes=[each for each in group.notices if each.kind.about == "legend"],
    )


def at_own_levels(report: Report) -> list[Table]:
    """Return one leaderboard for the runs from the same starts at their own levels, if any."""
    return [
        Table(
            group.title,
            [("calculator", ""), ("level", ""), *headings(group.headline)],
            [
                [Cell(s.label), Cell(s.run.data.level, breaks_after="/"), *s.cells(group.headline)]
                for s in group.runs
            ],
            text_columns=2,
            subtitle=group.setup,
            notices=[*(each for each in group.notices if each.is_warning), notice("own-levels")],
        )
        for group in report.own_levels
    ]


def details(
    group: Group, by: str | None, *, with_appendix: bool = False, only_leading: bool = False
) -> list[Table]:
    """Return the tables that follow a leaderboard, leaving out those with no rows.

    A task's tables come before those of the task that it builds on.
    """
    tables = [table for view in reversed(views_of(group.tasks)) for table in view.tables(group)]
    if only_leading:
        tables = [table for table in tables if table.place == "leading"]
    else:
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
    return Table(
        views_of([group.task])[0].failures_title, header, rows, text_columns=3, notes=notes
    )


def skipped(group: Group) -> Table:
    """Return each record of the set that was left out, once however many runs name it."""
    records = dict.fromkeys(record for summary in group.runs for record in summary.run.skipped)
    rows = [[Cell(record.place), Cell(record.reason)] for record in records]
    return Table("Skipped records", [("record", ""), ("reason", "")], rows, text_columns=2)


def beside_published(report: Report) -> list[Table]:
    """Return the tables that set runs beside published rows, if those were asked for."""
    if not report.published:
        return []
    scored = [summary for summary in report.runs if summary.task.uses_oracle]
    others = [_beside_its_set(group) for group in report.groups if not group.task.uses_oracle]
    return (list(_beside_the_paper(scored)) if scored else []) + others


def _beside_its_set(group: Group) -> Table:
    """Return a group's runs above the rows that their task's view or their set's card quotes."""
    if own := views_of([group.task])[0].beside_published(group):
        return own
    data, found = group.runs[0].run.data, published.rows_for(group)
    shown = [all_metrics()[name] for name in found.metrics] if found else []
    shown = shown or group.headline[:2]
    rows = [[Cell(each.label), Cell("measured"), *each.cells(shown)] for each in group.runs]
    notes = [f"optbench knows no published rows for {data.name} with --task {group.task.name}."]
    if found:
        for row in found.rows:
            quoted = [Cell(number(row.get(metric.name), 3)) for metric in shown]
            rows.append([Cell(row["model"]), Cell("published"), *quoted])
        notes = [f"{found.note} Source: {found.source}."]
        if (size := len(group.runs[0])) != found.size:
            notes.append(f"The runs here have only {size:,} of the set's {found.size:,} frames.")
        notes += [
            f"{s.label} leaves out frames that it does not cover." for s in group.runs if s.failures
        ]
    header = [("calculator", ""), ("source", ""), *headings(shown)]
    return Table(f"Beside the published rows for {data.name}", header, rows, 2, notes=notes)


def _beside_the_paper(runs: Sequence[RunSummary]) -> Iterator[Table]:
    """Yield the paper's rows, and the runs over its denominators.

    Only a run on the whole of the paper's set shares a table with those rows.
    """
    shown = [all_metrics()[name] for name in published.METRICS[:4]]
    rows = {s: [Cell(s.label), Cell(s.run.data.name), *s.cells(shown)] for s in runs}
    same_set = [rows.pop(summary) for summary in runs if published.is_the_papers_set(summary.run)]
    quoted = [
        [Cell(published.label_of(row)), Cell("published")]
        + [Cell(number(row[metric.name], 2)) for metric in shown]
        for row in published.published_rows()
    ]
    header = [("calculator", ""), ("source", ""), *headings(shown)]
    if rows:
        notes = [published.OTHER_SET]
        yield Table("These runs in the paper's metrics", header, [*rows.values()], 2, notes=notes)
    title = "The published rows, for the 2,000 conformers of D^traj-test"
    yield Table(title, header, same_set + quoted, 2, notes=[published.CAVEAT])


def _breakdown(group: Group, key: str) -> Table:
    shown = group.headline[:3]
    rows = [
        [Cell(summary.label), Cell(value), Cell(f"{len(sample):,}"), *sample.cells(shown)]
        for summary in group.runs
        for value, sample in summary.split_by(key).items()
    ]
    header = [("calculator", ""), (key, ""), ("n", ""), *headings(shown)]
    return Table(f"By {key}", header, rows, text_columns=2)
