"""`optbench report`."""

from __future__ import annotations

import sys
from pathlib import Path

import click

from optbench.cli import EXIT_INCOMPLETE
from optbench.report.formats import FORMATS, format_of, render


@click.command("report")
@click.argument("folders", nargs=-1, metavar="[DIR]...", type=click.Path(path_type=Path))
@click.option(
    "--format",
    "format_name",
    type=click.Choice(list(FORMATS), case_sensitive=False),
    help="[default: as the suffix of --output suggests, else table]",
)
@click.option(
    "--output",
    type=click.Path(dir_okay=False, path_type=Path),
    help="Write here, not to standard output.",
)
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
def command(
    folders: tuple[Path, ...],
    format_name: str | None,
    output: Path | None,
    published: bool,
    by: str | None,
    plots: Path | None,
    plot_format: str,
) -> None:
    """Show the metrics of stored runs.

    DIR is the --out folder of a run, by default `runs`. Exits 3, after printing, if a run is
    incomplete.
    """
    from optbench.report.escaping import plain
    from optbench.report.notes import warnings_of
    from optbench.report.output import write_text
    from optbench.report.summary import summarize
    from optbench.store.stored_runs import load_runs

    report = summarize(load_runs(*folders), by=by, published=published)
    format_name = format_name or format_of(output)
    incomplete = [warning for group in report.groups for warning in warnings_of(group)]
    if format_name == "table" and output is None:
        from optbench.report.table import print_report

        print_report(report)
    else:
        write_text(render(report, format_name), output)
        for warning in report.warnings + incomplete:
            click.echo(f"Warning: {plain(warning)}", err=True)
    if plots is not None:
        from optbench.report.plots import write_plots

        written = write_plots(report, plots, plot_format)
        click.echo(f"Plots written to {plots}: {len(written)}", err=True)
    if incomplete:
        sys.exit(EXIT_INCOMPLETE)
