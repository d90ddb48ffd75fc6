"""A report's tables as plain text cells, which the terminal, Markdown, LaTeX and HTML all draw."""

from __future__ import annotations

import itertools

import numpy as np

from optbench.metrics.comparison import Difference, paired_difference
from optbench.metrics.scores import METRICS
from optbench.report import minima_sheets, published, strain_sheets
from optbench.report.columns import ABSENT, COLUMNS, Cell, Sheet, cell, cells, headings, number
from optbench.report.influence import influence_notes
from optbench.report.notes import notes_of, warnings_of
from optbench.report.summary import Entry, Group, Report

# The metrics that are known at the steps of --score-at.
BY_STEP = ("pct_T", "pct_success", "pct_div", "residual_kcal", "energy_drop_kcal")


def sheets_of(report: Report) -> list[Sheet]:
    """Return every table of a report, in reading order."""
    sheets = []
    for group in report.groups:
        sheets += [leaderboard(group), *details(group, report.by)]
    return sheets + ([beside_the_paper(report)] if report.published else [])


def leaderboard(group: Group) -> Sheet:
    """Return one row per run."""
    names = headline_metrics(group)
    return Sheet(
        group.title,
        [("calculator", ""), *headings(names)],
        [[Cell(entry.label), *cells(entry, names)] for entry in group.entries],
        subtitle=group.setup,
        warnings=warnings_of(group),
        notes=leaderboard_notes(group),
    )


def leaderboard_notes(group: Group) -> list[str]:
    """Return all that qualifies a group's figures."""
    names = dict.fromkeys(headline_metrics(group) + ["strain_kcal"] * group.has_strain)
    return [*notes_of(group), *influence_notes(group, list(names))]


def headline_metrics(group: Group) -> list[str]:
    """Return the metrics that a group's set can give."""
    if group.minima:
        scored = any(entry.run.oracle for entry in group.entries)
        drift = ["rmsd_mean", "tfd_mean", "dde_mae_kcal", "pct_covered"]
        return drift + ["pct_success", "residual_kcal"] * scored
    if not group.has_references:
        return ["pct_settled", "strain_kcal"] * group.has_strain + ["energy_drop_kcal", "pct_div"]
    return ["pct_T", "pct_success", "pct_div", "residual_kcal", "rmsd_mean"]


def details(group: Group, by: str | None) -> list[Sheet]:
    """Return the tables that follow a leaderboard, leaving out those with no rows."""
    sheets = [strain_sheets.strain(group), strain_sheets.diagnosis(group)]
    if group.minima:
        own = minima_sheets.conformers, minima_sheets.geometry, minima_sheets.kinds
        sheets += [sheet(group) for sheet in own]
    sheets += [_cost(group), _comparisons(group), _steps(group)]
    if by is not None:
        sheets.append(_breakdown(group, by))
    return [sheet for sheet in sheets if sheet.rows]


def failures(group: Group, most: int | None = None) -> Sheet:
    """Return the reason for each failed conformer, or for the first `most` of each run."""
    rows, notes = [], []
    for entry in group.entries:
        failed = entry.failures
        for verdict in failed[:most]:
            rows.append(
                [Cell(entry.label), Cell(verdict.outcome.conformer.id), Cell(verdict.failure)]
            )
        if most is not None and len(failed) > most:
            notes.append(
                f"{entry.label}: {len(failed) - most:,} more. `optbench report --format md` "
                "lists all."
            )
    header = [("calculator", ""), ("conformer", ""), ("reason", "")]
    title = "Failed or changed conformers" if group.minima else "Failed conformers"
    return Sheet(title, header, rows, text_columns=3, notes=notes)


def skipped(group: Group) -> Sheet:
    """Return each record of the set that was left out, once however many runs name it."""
    records = dict.fromkeys(record for entry in group.entries for record in entry.run.skipped)
    rows = [[Cell(record.place), Cell(record.reason)] for record in records]
    return Sheet("Skipped records", [("record", ""), ("reason", "")], rows, text_columns=2)


def beside_the_paper(report: Report) -> Sheet:
    """Return the runs above the published rows, over the denominators that the paper uses."""
    names = published.METRICS[:4]
    rows = [
        [Cell(entry.label), Cell(entry.run.data.name), *cells(entry, names)]
        for entry in report.entries
    ]
    for row in published.published_rows():
        quoted = [Cell(number(row[name], 2)) for name in names]
        rows.append([Cell(published.label_of(row)), Cell("published"), *quoted])
    header = [("calculator", ""), ("source", ""), *headings(names)]
    return Sheet("Beside the published rows", header, rows, 2, notes=[published.CAVEAT])


def _cost(group: Group) -> Sheet:
    names = ["steps_mean", "force_calls_mean", "pct_converged", "seconds_mean"]
    rows = [
        [Cell(entry.label), *(Cell(number(entry.value(n), COLUMNS[n][2])) for n in names)]
        for entry in group.entries
    ]
    return Sheet("Cost of a relaxation", [("calculator", ""), *headings(names)], rows)


def neighbour_differences(group: Group) -> dict[tuple[Entry, Entry], dict[str, Difference | None]]:
    """Compare each run with the next in rank, allowing for the number of these comparisons."""
    pairs, names = list(itertools.pairwise(group.entries)), _compared_metrics(group)
    count = sum(
        not np.isnan(first.terms(name) - second.terms(name)).all()
        for (first, second), name in itertools.product(pairs, names)
    )
    return {
        (first, second): {
            name: paired_difference(
                first.terms(name),
                second.terms(name),
                first.molecules,
                share=METRICS[name].statistic == "share",
                comparisons=count,
            )
            for name in names
        }
        for first, second in pairs
    }


def _compared_metrics(group: Group) -> list[str]:
    return headline_metrics(group)[: 3 if group.minima else 2]


def _comparisons(group: Group) -> Sheet:
    """Return each run against the next in rank."""
    rows, count = [], 0
    for (first, second), differences in neighbour_differences(group).items():
        known = {name: found for name, found in differences.items() if found}
        if not known:
            continue
        count += len(known)
        real = [COLUMNS[name][0] for name, found in known.items() if found.significant]
        otherwise = "too few to tell" if all(d.too_few for d in known.values()) else "no"
        rows.append(
            [
                Cell(f"{first.label} vs {second.label}"),
                Cell(f"yes: {', '.join(real)}" if real else otherwise),
                *(_difference(found, COLUMNS[n][2]) for n, found in differences.items()),
            ]
        )
        if group.minima:
            rows[-1].insert(2, Cell(f"{max(found.n for found in known.values()):,}"))
    header = [
        ("runs", ""),
        ("more than noise?", f"p < 0.05 / {count}" if count > 1 else "p < 0.05"),
        *[("shared", "")] * group.minima,
        *headings(_compared_metrics(group)),
    ]
    note = "A difference is more than noise where its interval excludes 0."
    if count > 1:
        note += (
            f" The intervals are widened for the {count} comparisons, to hold together at 95 % "
            "(Bonferroni)."
        )
    return Sheet("Paired differences", header, rows, text_columns=2, notes=[note])


def _difference(found: Difference | None, places: int) -> Cell:
    """Return a difference's cell. Where its interval excludes 0, no end is rounded to 0."""
    if found is None:
        return Cell(ABSENT)
    if found.interval is None or not found.significant:
        return cell(found.mean, found.interval, places, "+")

    def nonzero(value: float, sign: str = "") -> str:
        return number(value, places, sign) if round(value, places) else f"{value:{sign}.1g}"

    return Cell(nonzero(found.mean, "+"), (nonzero(found.interval[0]), nonzero(found.interval[1])))


def _steps(group: Group) -> Sheet:
    names = [name for name in headline_metrics(group) if name in BY_STEP][:3]
    rows = [
        [Cell(entry.label), Cell(str(step)), *cells(sample, names)]
        for entry in group.entries
        if entry.at_steps
        for step, sample in [*entry.at_steps.items(), ("last", entry)]
    ]
    return Sheet("Along the way", [("calculator", ""), ("step", ""), *headings(names)], rows)


def _breakdown(group: Group, key: str) -> Sheet:
    names = headline_metrics(group)[:3]
    rows = [
        [Cell(entry.label), Cell(value), Cell(f"{sample.counts['n']:,}"), *cells(sample, names)]
        for entry in group.entries
        for value, sample in entry.split_by(key).items()
    ]
    header = [("calculator", ""), (key, ""), ("n", ""), *headings(names)]
    return Sheet(f"By {key}", header, rows, text_columns=2)
