"""`optbench baseline`."""

from __future__ import annotations

from pathlib import Path

import click

import optbench
from optbench.cli import flags


@click.command("baseline")
@flags.folders
@flags.output("The baseline to write, as JSON.")
@click.option("--calc", metavar="NAME", help="Which run, if there are several: a name or an id.")
def command(folders: tuple[str, ...], output: Path, calc: str | None) -> None:
    """Write a scored run, or one on minima, to one file, for `optbench check`.

    DIR is the --out folder of a run, by default `runs`.
    """
    from optbench.escaping import plain
    from optbench.report.summary import counted

    run = optbench.baseline(*folders, output=output, calc=calc)
    noun = "scored conformer" if run.oracle else "conformer"
    what = f"{run.calculator.name} on {counted(len(run.outcomes), noun)}"
    click.echo(plain(f"Wrote {output}: {what} of {run.data.name}."), err=True)
