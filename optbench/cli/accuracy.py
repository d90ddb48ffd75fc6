"""`optbench accuracy`."""

from __future__ import annotations

import json
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags
from optbench.cli.read_flags import read_flags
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
@click.option("--format", type=click.Choice(["table", "json"], False), default="table")
@flags.device
@flags.workers
@flags.batch_atoms
@flags.timeout
@read_flags()
def command(**given: Any) -> None:
    """Measure a calculator's energy and force errors against a set's labels, with no DFT."""
    result = optbench.accuracy(**given)
    if given["format"] == "json":
        click.echo(json.dumps(result, indent=2))
    else:
        _print_table(result)
    if result["n_unscored"]:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)


def _print_table(result: dict[str, Any]) -> None:
    from optbench.report.columns import Cell, Sheet
    from optbench.report.table import Terminal

    units = {
        "Hartree": (1, ".2e"),
        "kcal/mol": (HARTREE / KCAL_PER_MOL, ".3f"),
        "meV": (HARTREE * 1e3, ".1f"),
    }
    rows = []
    for label, name in (("energy", "energy"), ("force component, per Å", "forces")):
        mae = result[f"{name}_mae"]
        figures = (
            "-" if mae is None else format(mae * size, style) for size, style in units.values()
        )
        rows.append([*map(Cell, [label, *figures, f"{result[f'n_{name}']:,}"])])
    title = "{calculator} on {data} ({level}), {n:,} conformers".format(**result)
    terminal = Terminal()
    terminal.sheet(Sheet(title, [(name, "") for name in ("MAE", *units, "conformers")], rows))
    for note in result["notes"]:
        terminal.line(note)
    if skipped := result["skipped"]:
        terminal.line(
            "{:,} skipped as invalid, such as {place}: {reason}".format(len(skipped), **skipped[0])
        )
    for verb, name in (("failed", "failures"), ("unscored, by a fault of the machine", "faults")):
        for kind in result[name]:
            terminal.line("{count:,} {verb}, such as {example}: {reason}".format(verb=verb, **kind))
