"""`optbench export`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cli import flags, help_pages


@help_pages.command(
    "export",
    "export runs --output ends.sdf --only terminal",
    "export runs --output train.db --dft-forces",
)
@flags.folder
@help_pages.subject(
    "What to export",
    flags.output("Write to this file, whose name ends in .sdf, .xyz, .extxyz, .db or .traj."),
    click.option(
        "--run",
        multiple=True,
        metavar="NAME",
        help="Export only the run with this calculator's name or this id. It may be repeated.",
    ),
    click.option(
        "--conformer",
        multiple=True,
        metavar="ID",
        help="Export only the conformer with this id. It may be repeated.",
    ),
    click.option(
        "--only",
        multiple=True,
        type=click.Choice(["start", "terminal", "reference"], case_sensitive=False),
        help="Export only this geometry of each conformer. It may be repeated.",
    ),
    click.option(
        "--paths",
        is_flag=True,
        help="Write every step instead. The run must have had --keep-trajectories.",
    ),
    click.option(
        "--dft-forces",
        is_flag=True,
        help="Write the terminal geometries with DFT forces instead, as ∇²DFT's training data.",
    ),
)
@help_pages.subject(
    "For --dft-forces",
    flags.oracle(
        "Compute the forces with this program. The default is the one that scored the run."
    ),
    flags.workers,
    flags.scheduler,
    flags.timeout,
    flags.no_cache,
)
def command(output: Path, **given: Any) -> None:
    """Write the geometries of stored runs, with their scores.

    DIR is the --out folder of a run, by default `runs`.
    """
    count = optbench.export(output=output, **given)
    click.echo(f"Wrote {count} {'geometry' if count == 1 else 'geometries'} to {output}.")
