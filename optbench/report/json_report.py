"""The report as JSON, with every figure unrounded."""

from __future__ import annotations

import itertools
import json
from dataclasses import asdict
from typing import Any

from optbench.notices import notice
from optbench.report import published
from optbench.report.grouping import Report
from optbench.report.paired import neighbour_differences
from optbench.stats.comparison import Difference
from optbench.store.schema import Body
from optbench.tasks import registry
from optbench.tasks.sample import Sample
from optbench.tasks.stored import counts_of
from optbench.tasks.summary import Group, RunSummary
from optbench.units import KCAL_PER_MOL

FORMAT_VERSION = 1


def to_json(report: Report) -> str:
    """Return the whole report. Every run has every task's keys, null where it lacks the task."""
    notices = [each for each in report.all_notices if each.kind.about != "legend"]
    own_levels = notice("own-levels")
    document = {
        "format_version": FORMAT_VERSION,
        "warnings": report.warnings,
        "notes": [each for each in notices if not each.is_warning],
        "notices": [each.as_json() for each in notices],
        "runs": [_run(each, group, report.by) for group in report.groups for each in group.runs],
        "comparisons": [pair for group in report.groups for pair in _comparisons(group)],
        "own_levels": [
            {"group": group.title, "runs": [s.run.id for s in group.runs], "note": own_levels}
            for group in report.own_levels
        ],
    }
    if report.published:
        document["published"] = published.all_rows(report)
    return json.dumps(document, indent=1, allow_nan=False, default=_plain) + "\n"


def _figures(sample: Sample) -> Body:
    metrics = registry.all_metrics().items()
    return {
        **counts_of(sample),
        **{name: sample.value(metric) for name, metric in metrics},
        "intervals": {name: sample.interval(metric) for name, metric in metrics},
    }


def _run(summary: RunSummary, group: Group, by: str | None) -> Body:
    run, oracle = summary.run, summary.run.oracle
    record = {
        "calculator": run.calculator.name,
        "label": summary.label,
        "id": run.id,
        "group": group.title,
        "complete": run.complete,
        "missing_shards": run.missing_shards,
        "precision": run.precision,
        "task": run.task,
        **registry.task_keys(run),
        "tuned_on": run.tuned_on,
        "warnings": summary.warnings,
        "notices": [each.as_json() for each in summary.notices if each.kind.about != "baseline"],
        **_figures(summary),
        "provenance": {
            "calculator": asdict(run.calculator),
            "set": asdict(run.data),
            "protocol": {**vars(run.protocol), "options": dict(run.protocol.options)},
            "oracle": oracle
            and {
                "engine": oracle.engine,
                "level": oracle.level,
                "error_kcal": oracle.error / KCAL_PER_MOL,
            },
            "versions": dict(run.versions),
            "created": run.created,
        },
        "skipped": list(map(asdict, run.skipped)),
        **{k: value for view in registry.VIEWS for k, value in view.run_details(summary).items()},
        "at_steps": [{"step": step, **_figures(part)} for step, part in summary.at_steps.items()],
    }
    if by is not None:
        record["by"] = [
            {"key": by, "value": value, **_figures(part)}
            for value, part in summary.split_by(by).items()
        ]
    return {**record, "conformers": _conformers(summary)}


def _conformers(summary: RunSummary) -> list[Body]:
    figures, records = registry.all_figures(), []
    for each in summary.in_set_order:
        record = registry.conformer_figures(each, figures)
        record["molecule"] = each.outcome.conformer.molecule
        for view in registry.VIEWS:
            record |= view.conformer_details(each)
        records.append(record)
    return records


def _comparisons(group: Group) -> list[Body]:
    """Return every pair. What the table of paired differences shows is as it stands there."""
    pairs, shown = [], neighbour_differences(group)
    metrics = [metric for metric in registry.all_metrics().values() if metric.is_compared]
    for first, second in itertools.combinations(group.runs, 2):
        differences = {metric: first.minus(second, metric) for metric in metrics}
        differences |= shown.get((first, second), {})
        pairs.append(
            {
                "group": group.title,
                "first": first.label,
                "second": second.label,
                "differences": {
                    metric.name: found and _difference(found)
                    for metric, found in differences.items()
                },
            }
        )
    return pairs


def _difference(found: Difference) -> Body:
    return {**asdict(found), "p_adjusted": found.p_adjusted, "significant": found.significant}


def _plain(value: Any) -> Any:
    """Return a NumPy number as Python's, and an option of any other type as its text."""
    return value.tolist() if hasattr(value, "tolist") else str(value)
