"""`report`."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

from optbench.arguments import checks_types
from optbench.files import Name
from optbench.progress import say, tell
from optbench.records import Run
from optbench.report.formats import format_of, render, write_text
from optbench.report.grouping import Report, summarize
from optbench.store.compact import without_collection
from optbench.tasks.stored import given_runs


@checks_types
def report(
    *folders: Name | Run | Sequence[Name | Run],
    format: str | None = None,
    output: Name | None = None,
    published: bool = False,
    by: str | None = None,
    plots: Name | None = None,
    plot_format: str = "svg",
    verbose: bool = False,
) -> str:
    """Return the report of runs as text. Warnings go to standard error too.

    >>> page = optbench.report("runs", output="report.html")

    Args:
        folders: What `run` returned, or the `out` of runs; by default "runs".
        format: "table", "json", "csv", "md", "latex" or "html". By default, as `output` suggests.
        output: Also write it to this file.
        published: Add the published rows for the set.
        by: Break results down by this key of the set.
        plots: Also write each plot to a file in this folder.
        plot_format: "svg" or "pdf".
        verbose: Add the cost, the paired differences and every detail to the format "table".
    """
    with without_collection():
        found = summarize(given_runs(folders), by=by, published=published, verbose=verbose)
        draw(found, plots, plot_format)
        return publish(found, format, Path(output) if output else None)


def publish(found: Report, format: str | None, output: Path | None) -> str:
    """Return a report's text, having written it to any file and said its warnings."""
    text = render(found, format or format_of(output))
    if output:
        write_text(text, output)
    tell(*found.warnings)
    return text


def draw(found: Report, folder: Name | None, suffix: str) -> None:
    """Write the plots, if a folder is given."""
    if folder is not None:
        from optbench.report.plots import write_plots

        say(f"Plots written to {folder}: {len(write_plots(found, Path(folder), suffix))}")
