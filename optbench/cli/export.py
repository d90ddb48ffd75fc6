"""`optbench export`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from optbench.cli import flags


@click.command("export")
@click.argument("folder", default="runs", metavar="[DIR]", type=click.Path(path_type=Path))
@click.option(
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="Ends in .sdf, .xyz, .extxyz, .db or .traj.",
)
@click.option(
    "--run",
    "wanted",
    multiple=True,
    metavar="NAME",
    help="A calculator's name or a run's id. May be repeated.  [default: all]",
)
@click.option("--conformer", "conformers", multiple=True, metavar="ID", help="May be repeated.")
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
def command(
    folder: Path,
    output: Path,
    wanted: tuple[str, ...],
    conformers: tuple[str, ...],
    only: tuple[str, ...],
    paths: bool,
    dft_forces: bool,
    oracle: str | None,
    no_cache: bool,
    **machine: Any,
) -> None:
    """Write the geometries of stored runs, with their scores.

    DIR is the --out folder of a run, by default `runs`.
    """
    if bool(only) + paths + dft_forces > 1:
        raise click.UsageError("Give only one of --only, --paths and --dft-forces.")
    from optbench.export import geometries
    from optbench.export.writers import check_target
    from optbench.store.stored_runs import load_runs

    check_target(output)
    runs = geometries.choose(load_runs(folder), wanted, conformers)
    if dft_forces:
        from optbench.export.training import export_training
        from optbench.workers.resources import Resources

        count = export_training(runs, output, oracle, Resources(**machine, use_cache=not no_cache))
    elif paths:
        count = geometries.export_paths(folder, runs, output)
    else:
        count = geometries.export_geometries(runs, only or geometries.ROLES, output)
    names = ", ".join(run.calculator.name for run in runs)
    click.echo(
        f"Wrote {count} {'geometry' if count == 1 else 'geometries'} of {names} to {output}."
    )
