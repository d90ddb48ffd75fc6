"""`optbench report`."""

from __future__ import annotations

import sys
from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags
from optbench.report.formats import FORMATS


@click.command("report")
@flags.folders
@click.option(
    "--format",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    help="[default: as the suffix of --output suggests, else table]",
)
@flags.output("Write here, not to standard output.", required=False)
@click.option("--published", is_flag=True, help="Add the rows of the paper.")
@click.option("--by", metavar="KEY", help="Break results down by a key of the set.")
@click.option(
    "--plots",
    type=click.Path(file_okay=False, path_type=Path),
    metavar="DIR",
    help="Also write each plot to a file here.",
)
@click.option(
    "--plot-format",
    type=click.Choice(["svg", "pdf"], case_sensitive=False),
    default="svg",
    show_default=True,
)
def command(folders: tuple[str, ...], format: str | None, output: Path | None, **more: Any) -> None:
    """Show the metrics of stored runs.

    DIR is the --out folder of a run, by default `runs`. Exits 3, after printing, if a run is
    incomplete.
    """
    from optbench.report.api import draw, publish
    from optbench.report.output import write_text
    from optbench.report.summary import summarize
    from optbench.report.table import print_report

    report = summarize(optbench.load_runs(*folders), by=more["by"], published=more["published"])
    if output is not None:
        publish(report, format, output)
    elif format in (None, "table"):
        print_report(report)
    else:
        write_text(publish(report, format, None), None)
    draw(report, more["plots"], more["plot_format"])
    if not all(entry.run.complete for entry in report.entries):
        sys.exit(EXIT_INCOMPLETE)
