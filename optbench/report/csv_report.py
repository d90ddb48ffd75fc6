"""The report as CSV, with one row for each run.

No released column ever moves: `csv_columns.txt` holds their order, and any others follow them.
"""

from __future__ import annotations

import csv
import io
from collections.abc import Iterator
from importlib import resources
from typing import Any

from optbench.escaping import spreadsheet
from optbench.report import published
from optbench.report.grouping import Report
from optbench.tasks.registry import all_metrics
from optbench.tasks.sample import Sample
from optbench.tasks.stored import counts_of
from optbench.tasks.summary import Group, RunSummary

Row = dict[str, Any]


def to_csv(report: Report) -> str:
    """Return a row for each run, followed by rows for its parts and its scored steps."""
    rows = [row for g in report.groups for each in g.runs for row in _rows(each, g, report.by)]
    for row in published.all_rows(report) if report.published else []:
        name, figures = published.label_of(row), {k: row[k] for k in all_metrics() if k in row}
        which = {"calculator": name, "label": name, "source": f"published: {row['source']}"}
        rows.append(
            {**which, "group": row.get("set"), "optimizer": row.get("optimizer"), **figures}
        )

    released = resources.files("optbench.report").joinpath("csv_columns.txt").read_text("utf-8")
    file = io.StringIO()
    writer = csv.DictWriter(file, dict.fromkeys([*released.split(), *rows[0]]), lineterminator="\n")
    writer.writeheader()
    for row in rows:
        writer.writerow({k: spreadsheet(v) if isinstance(v, str) else v for k, v in row.items()})
    return file.getvalue()


def _rows(summary: RunSummary, group: Group, by: str | None) -> Iterator[Row]:
    run = summary.run
    which = {
        "calculator": run.calculator.name,
        "label": summary.label,
        "source": "measured",
        "group": group.title,
        "optimizer": run.protocol.optimizer,
        "oracle": run.oracle.engine if run.oracle else None,
        "complete": run.complete,
        "doubts": " ".join(run.doubts),
        "n_tuned_on": len(run.tuned_on),
        "warnings": " ".join(summary.warnings),
        "task": run.task,
    }
    failures = (
        f"{each.outcome.conformer.id}: {each.failure if each.status == 'raised' else each.reason}"
        for each in summary.failures
    )
    yield {**which, "part": None, **_figures(summary), "failures": " | ".join(failures)}
    parts = {f"step {step}": sample for step, sample in summary.at_steps.items()}
    if by is not None:
        parts |= {f"{by}={value}": part for value, part in summary.split_by(by).items()}
    yield from ({**which, "part": name, **_figures(part)} for name, part in parts.items())


def _figures(sample: Sample) -> Row:
    row: Row = dict(counts_of(sample))
    for name, metric in all_metrics().items():
        row[name] = sample.value(metric)
        row[f"{name}_low"], row[f"{name}_high"] = sample.interval(metric) or (None, None)
    return row
