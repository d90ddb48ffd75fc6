"""`optbench export`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cli import flags


@click.command("export")
@flags.folder
@flags.output("Ends in .sdf, .xyz, .extxyz, .db or .traj.")
@click.option(
    "--run",
    multiple=True,
    metavar="NAME",
    help="A calculator's name or a run's id. May be repeated.  [default: all]",
)
@click.option("--conformer", multiple=True, metavar="ID", help="May be repeated.")
@click.option(
    "--only",
    multiple=True,
    type=click.Choice(["start", "terminal", "reference"], case_sensitive=False),
    help="May be repeated.  [default: all three]",
)
@click.option("--paths", is_flag=True, help="Write every step; needs `run --keep-trajectories`.")
@click.option(
    "--dft-forces",
    is_flag=True,
    help="Write the terminals with the oracle's forces, in ∇²DFT's training layout.",
)
@flags.oracle("For --dft-forces.  [default: what scored the run]")
@flags.workers
@flags.scheduler
@flags.timeout
@flags.no_cache
def command(output: Path, **given: Any) -> None:
    """Write the geometries of stored runs, with their scores.

    DIR is the --out folder of a run, by default `runs`.
    """
    count = optbench.export(output=output, **given)
    click.echo(f"Wrote {count} {'geometry' if count == 1 else 'geometries'} to {output}.")
