"""`to_dataframe`: runs as a pandas table."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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
    rows_of = _run_row if per == "run" else _conformer_rows
    rows = [row for run in found for row in rows_of(summaries[id(run)])]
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


def _run_row(summary: RunSummary) -> Iterator[Row]:
    row = _which(summary) | {"complete": summary.run.complete, "n": len(summary)}
    declared = [task.declared for task in summary.tasks]
    row |= {count.name: summary.count(count) for each in declared for count in each.counts}
    row["n_skipped"] = len(summary.run.skipped)
    for metric in (metric for each in declared for metric in each.metrics):
        row[metric.name] = summary.value(metric)
        low, high = summary.interval(metric) or (None, None)
        row |= {f"{metric.name}_low": low, f"{metric.name}_high": high}
    yield row | {"warnings": " ".join(summary.warnings) or None}


def _conformer_rows(summary: RunSummary) -> Iterator[Row]:
    which, views = _which(summary), views_of(summary.tasks)
    figures = [figure for task in summary.tasks for figure in task.declared.figures]
    for each in summary.in_set_order:
        conformer = each.outcome.conformer
        row = which | {"id": conformer.id, "molecule": conformer.molecule}
        row |= conformer_figures(each, figures)
        for view in views:
            row |= {k: v for k, v in view.conformer_details(each).items() if isinstance(v, str)}
        yield row | {key: value for key, value in conformer.keys.items() if key not in row}
