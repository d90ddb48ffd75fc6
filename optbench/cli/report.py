"""`optbench report`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags, help_pages
from optbench.report.formats import FORMATS


@help_pages.command("report", "report runs --output report.html")
@flags.folders
@flags.output_format(FORMATS)
@flags.output("Write to this file, and not to standard output.", required=False)
@click.option("--published", is_flag=True, help="Add the published rows for the set.")
@click.option("--by", metavar="KEY", help="Break the results down by this key of the set.")
@flags.verbose
@click.option(
    "--plots",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Also write each plot to a file in this folder.",
)
@click.option(
    "--plot-format",
    type=click.Choice(["svg", "pdf"], case_sensitive=False),
    default="svg",
    show_default=True,
    help="Write those files in this format.",
)
def command(folders: tuple[str, ...], format: str | None, output: Path | None, **more: Any) -> None:
    """Show the metrics of stored runs.

    DIR is the --out folder of a run, by default `runs`. If a run is incomplete, it prints the
    report and exits with 3.
    """
    from optbench.report.api import draw, publish
    from optbench.report.formats import write_text
    from optbench.report.grouping import summarize
    from optbench.report.terminal import print_report

    report = summarize(
        optbench.load_runs(*folders), **{k: more[k] for k in ("by", "published", "verbose")}
    )
    if output is not None:
        publish(report, format, output)
    elif format in (None, "table"):
        print_report(report)
    else:
        write_text(publish(report, format, None), None)
    draw(report, more["plots"], more["plot_format"])
    if not all(summary.run.complete for summary in report.runs):
        sys.exit(EXIT_INCOMPLETE)
