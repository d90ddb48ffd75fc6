"""`optbench baseline`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cli import flags, help_pages


@help_pages.command("baseline", "baseline runs --calc model --output baseline.json")
@flags.folders
@flags.output("Write the baseline to this JSON file.")
@click.option(
    "--calc",
    metavar="NAME",
    help="If there are several runs, take the one with this calculator's name or this id.",
)
@flags.calc_options("Take the run that was given this --calc-option. It may be repeated.")
def command(folders: tuple[str, ...], output: Path, **which: Any) -> None:
    """Save a finished run or scorecard as a baseline for `optbench check`.

    DIR is the --out folder of a run or a scorecard, by default `runs`.
    """
    from optbench.escaping import plain
    from optbench.wording import counted

    written = optbench.baseline(*folders, output=output, **which)
    runs = written if isinstance(written, list) else [written]
    parts = [
        f"{counted(len(run.outcomes), 'scored conformer' if run.oracle else 'conformer')} of "
        + run.data.name
        for run in runs
    ]
    click.echo(plain(f"Wrote {output}: {runs[0].calculator.name} on {', '.join(parts)}."), err=True)
