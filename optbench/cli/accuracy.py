"""`optbench accuracy`."""

from __future__ import annotations

import json
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags, help_pages
from optbench.units import HARTREE, KCAL_PER_MOL


@help_pages.command("accuracy", "accuracy --calc model.ckpt --data labelled.db --format json")
@help_pages.subject(
    "What to measure",
    click.option(
        "--calc",
        required=True,
        metavar="SPEC",
        help="Test this calculator: a name from `optbench list`, a checkpoint, a TOML card, or "
        "module:factory.",
    ),
    flags.calc_options(),
    click.option(
        "--data",
        required=True,
        metavar="SET",
        help="Compare with the energies and forces in this set, given by its name or its file.",
    ),
    flags.limit,
    flags.table_or_json,
)
@help_pages.subject("How to read the set", *flags.reading())
@help_pages.subject("Where to work", flags.device, flags.workers, flags.batch_atoms, flags.timeout)
def command(**given: Any) -> None:
    """Measure a calculator's errors in energies and forces.

    It compares them with the labels that a set stores, and so needs no DFT.
    """
    result = optbench.accuracy(**given)
    if given["format"] == "json":
        click.echo(json.dumps(result, indent=2))
    else:
        _print_table(result)
    if result["n_unscored"]:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)


def _print_table(result: dict[str, Any]) -> None:
    from optbench.report.terminal import Terminal
    from optbench.tables import Cell, Table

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
    terminal.table(Table(title, [(name, "") for name in ("MAE", *units, "conformers")], rows))
    for note in result["notes"]:
        terminal.line(note)
    if skipped := result["skipped"]:
        terminal.line(
            "{:,} skipped as invalid, such as {place}: {reason}".format(len(skipped), **skipped[0])
        )
    for verb, name in (("failed", "failures"), ("unscored, by a fault of the machine", "faults")):
        for kind in result[name]:
            terminal.line("{count:,} {verb}, such as {example}: {reason}".format(verb=verb, **kind))
