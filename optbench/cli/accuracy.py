"""`optbench accuracy`."""

from __future__ import annotations

import json
from typing import Any

import click

from optbench.cli import EXIT_INCOMPLETE, flags
from optbench.cli.read_flags import read_options
from optbench.datasets.options import ReadOptions
from optbench.units import HARTREE, KCAL_PER_MOL


@click.command()
@click.option(
    "--calc",
    required=True,
    metavar="SPEC",
    help="A name from `optbench list`, a checkpoint, a card, or module:factory.",
)
@click.option("--data", required=True, metavar="SET", help="A name or a file, with its labels.")
@flags.limit
@click.option("--format", "form", type=click.Choice(["table", "json"], False), default="table")
@flags.device
@flags.workers
@flags.batch_atoms
@flags.timeout
@read_options
def command(
    calc: str, data: str, limit: int | None, form: str, reading: ReadOptions, **hardware: Any
) -> None:
    """Measure a calculator's energy and force errors against a set's labels, with no DFT."""
    from optbench.accuracy.measure import accuracy
    from optbench.workers.resources import Resources

    result = accuracy(calc, data, limit=limit, resources=Resources(**hardware), reading=reading)
    if form == "json":
        click.echo(json.dumps(result, indent=2))
    else:
        _print_table(result)
    if result["n_unscored"]:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)


def _print_table(result: dict[str, Any]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    from optbench.report.escaping import plain

    def say(line: str) -> None:
        console.print(plain(line))

    console = Console(markup=False, emoji=False, highlight=False)
    say("{calculator} on {data} ({level}), {n:,} conformers".format(**result))
    table = Table("MAE", box=box.SIMPLE_HEAD)
    for heading in ("Hartree", "kcal/mol", "meV", "conformers"):
        table.add_column(heading, justify="right")
    for label, name in (("energy", "energy"), ("force component, per Å", "forces")):
        mae, cells = result[f"{name}_mae"], ["-"] * 3
        if mae is not None:
            cells = [
                f"{mae:.2e}",
                f"{mae * HARTREE / KCAL_PER_MOL:.3f}",
                f"{mae * HARTREE * 1e3:.1f}",
            ]
        table.add_row(label, *cells, f"{result[f'n_{name}']:,}")
    console.print(table)
    for note in result["notes"]:
        say(note)
    for verb, name in (("failed", "failures"), ("unscored, by a fault of the machine", "faults")):
        for kind in result[name]:
            say("{count:,} {verb}, such as {example}: {reason}".format(verb=verb, **kind))
