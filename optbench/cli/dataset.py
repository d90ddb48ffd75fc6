"""`optbench dataset`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from optbench.cli import EXIT_INCOMPLETE, flags
from optbench.cli.read_flags import input_options
from optbench.datasets.options import ReadOptions
from optbench.levels import DEFAULT_LEVEL, LEVELS, find_level

_FINDINGS = {
    "failed": "Never converged, and left out",
    "unfinished": "Unfinished after faults of the machine; run the same command again to resume",
    "bonds_changed": "Bonds changed on the way to the reference",
    "saddle_points": "Saddle points",
    "without_frequencies": "No frequencies",
}


@click.group("dataset")
def command() -> None:
    """Build reference sets from your own molecules."""


@command.command()
@click.argument("source", metavar="INPUT")
@click.option(
    "--output",
    required=True,
    type=click.Path(dir_okay=False, path_type=Path),
    help="The set, an ASE database ending in .db.",
)
@click.option(
    "--level",
    default=DEFAULT_LEVEL,
    show_default=True,
    metavar="LEVEL",
    help=f"{', '.join(LEVELS)}.",
)
@click.option(
    "--engine",
    type=click.Choice(["pyscf", "psi4", "xtb"], case_sensitive=False),
    help="[default: pyscf, or xtb for gfn2-xtb]",
)
@click.option(
    "--conformers",
    default=10,
    show_default=True,
    type=click.IntRange(1),
    metavar="N",
    help="Most starts for each SMILES.",
)
@click.option("--seed", default=0, show_default=True, metavar="N", help="For ETKDG.")
@click.option(
    "--steps",
    default=100,
    show_default=True,
    type=click.IntRange(1),
    metavar="N",
    help="Step limit of the first two passes; the third has half.",
)
@click.option("--frequencies", is_flag=True, help="Compute frequencies and mark saddle points.")
@flags.workers
@flags.scheduler
@flags.timeout
@input_options
def build(
    source: str,
    output: Path,
    level: str,
    engine: str | None,
    conformers: int,
    seed: int,
    steps: int,
    frequencies: bool,
    reading: ReadOptions,
    **machine: Any,
) -> None:
    """Relax molecules at a level of theory, and write them as a set for `run --data`.

    INPUT is a file of SMILES or of 3D structures, or a folder of such files. The same command
    resumes an unfinished build.
    """
    from optbench.build import building
    from optbench.build.calls import Recipe
    from optbench.datasets.load import read_inputs
    from optbench.engines.registry import oracle_spec
    from optbench.progress import say
    from optbench.report.escaping import plain
    from optbench.workers.resources import Resources

    oracle = oracle_spec(engine or find_level(level).engines[0], level)
    recipe = Recipe(oracle, conformers, seed, steps, frequencies)
    inputs = list(read_inputs(source, reading, say))
    record = building.build(inputs, output, recipe, Resources(**machine))

    count = f"{record['n']} conformer{'s' * (record['n'] != 1)}"
    click.echo(f"{output} holds {count} at {record['level']}, from {record['engine']}.")
    for key, heading in _FINDINGS.items():
        if found := record[key]:
            click.echo(f"{heading}:")
            for id in found:
                click.echo(plain(f"  {id}: {found[id]}" if isinstance(found, dict) else f"  {id}"))
    if record["unfinished"]:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)
