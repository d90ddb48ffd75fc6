"""`to_dataframe`: runs as a pandas table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, Literal

from optbench.errors import InputError
from optbench.files import Name
from optbench.progress import tell
from optbench.records import Run
from optbench.report.grouping import summarize
from optbench.tasks.registry import conformer_figures, views_of
from optbench.tasks.stored import given_runs
from optbench.tasks.summary import RunSummary

if TYPE_CHECKING:
    import pandas as pd

Row = dict[str, Any]


def to_dataframe(
    runs: Run | Name | Sequence[Run | Name], per: Literal["run", "conformer"] = "run"
) -> pd.DataFrame:
    """Return a pandas table of runs, in the order given. Warnings go to standard error too.

    Figures have the names and units of the JSON report. A column with no value is left out.

    >>> residuals = optbench.to_dataframe("runs", per="conformer")["residual_kcal"]

    Args:
        runs: What `run` or `load_runs` returned, or the `out` of runs.
        per: A row for each "run", or for each "conformer" of each run.
    """
    if per not in ("run", "conformer"):
        raise InputError(f'`per` must be "run" or "conformer", not {per!r}.')
    if not find_spec("pandas"):
        raise InputError("`to_dataframe` needs pandas. Run `pip install pandas`.")
    import pandas as pd

    found = given_runs([runs])
    report = summarize(found)
    tell(*report.warnings)
    summaries = {id(summary.run): summary for summary in report.runs}
    ordered = [summaries[id(run)] for run in found]
    rows = list(map(_run_row, ordered)) if per == "run" else _conformer_rows(ordered)
    return pd.DataFrame(rows).dropna(axis="columns", how="all").infer_objects()


def _which(summary: RunSummary) -> Row:
    run = summary.run
    return {
        "calculator": run.calculator.name,
        "label": summary.label,
        "run": run.id,
        "set": run.data.name,
        "level": run.data.level,
        "task": run.task,
        "optimizer": run.protocol.optimizer if summary.task.uses_optimizer else None,
        "oracle": run.oracle.engine if run.oracle else None,
    }


def _run_row(summary: RunSummary) -> Row:
    row = _which(summary) | {"complete": summary.run.complete, "n": len(summary)}
    declared = [task.declared for task in summary.tasks]
    row |= {count.name: summary.count(count) for each in declared for count in each.counts}
    row["n_skipped"] = len(summary.run.skipped)
    for metric in (metric for each in declared for metric in each.metrics):
        row[metric.name] = summary.value(metric)
        low, high = summary.interval(metric) or (None, None)
        row |= {f"{metric.name}_low": low, f"{metric.name}_high": high}
    return row | {"warnings": " ".join(summary.warnings) or None}


def _conformer_rows(summaries: Sequence[RunSummary]) -> list[Row]:
    """Return the rows with the set's keys. One that has a column's name gets `key_` before it."""
    pairs = [pair for summary in summaries for pair in _rows_and_keys(summary)]
    taken = {name for row, _ in pairs for name in row}
    columns = {key: key for _, keys in pairs for key in keys}
    for key in sorted(taken & columns.keys()):
        while columns[key] in taken or columns[key] in columns:
            columns[key] = f"key_{columns[key]}"
    return [row | {columns[key]: keys[key] for key in keys} for row, keys in pairs]


def _rows_and_keys(summary: RunSummary) -> Iterator[tuple[Row, Mapping[str, Any]]]:
    which, views = _which(summary), views_of(summary.tasks)
    figures = [figure for task in summary.tasks for figure in task.declared.figures]
    for each in summary.in_set_order:
        conformer = each.outcome.conformer
        row = which | {"id": conformer.id, "molecule": conformer.molecule}
        row |= conformer_figures(each, figures)
        for view in views:
            row |= {k: v for k, v in view.conformer_details(each).items() if isinstance(v, str)}
        yield row, conformer.keys
