"""`optbench dataset`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags
from optbench.cli.read_flags import read_flags
from optbench.levels import DEFAULT_LEVEL, ORACLES

_FINDINGS = {
    "failed": "Never converged, and left out",
    "unfinished": "Unfinished after faults of the machine; run the same command again to resume",
    "bonds_changed": "Bonds changed on the way to the reference",
    "saddle_points": "Saddle points",
    "without_saddle_test": "Not tested for a saddle point",
    "without_frequencies": "No frequencies",
}


@click.group("dataset")
def command() -> None:
    """Build reference sets from your own molecules."""


@command.command()
@click.argument("source", metavar="INPUT")
@flags.output("The set, an ASE database ending in .db.")
@click.option(
    "--level",
    default=DEFAULT_LEVEL,
    show_default=True,
    metavar="LEVEL",
    help="FUNCTIONAL[-DISPERSION]/BASIS, or gfn2-xtb.",
)
@click.option(
    "--engine", type=click.Choice(ORACLES, False), help="[default: pyscf, or xtb for gfn2-xtb]"
)
@flags.count("--conformers", "Most starts for each SMILES.", 10)
@click.option("--seed", default=0, show_default=True, metavar="N", help="For ETKDG.")
@flags.count("--steps", "Step limit of the first two passes; the third has half.", 100)
@click.option(
    "--frequencies",
    is_flag=True,
    help="Compute each reference's frequencies, which are the strictest test for a saddle point.",
)
@flags.count("--limit", "Take only the first N records.")
@flags.workers
@flags.scheduler
@flags.timeout
@read_flags("level", "energy_unit")
def build(output: Path, **given: Any) -> None:
    """Relax molecules at a level of theory, and write them as a set for `run --data`.

    INPUT is a file of SMILES or of 3D structures, or a folder of such files. The same command
    resumes an unfinished build.
    """
    from optbench.escaping import plain
    from optbench.report.summary import counted

    record = optbench.dataset_build(output=output, **given)
    count = counted(record["n"], "conformer")
    click.echo(f"{output} holds {count} at {record['level']}, from {record['engine']}.")
    for key, heading in _FINDINGS.items():
        if found := record[key]:
            click.echo(f"{heading}:")
            for id in found:
                click.echo(plain(f"  {id}: {found[id]}" if isinstance(found, dict) else f"  {id}"))
    if record["skipped"]:
        click.echo("Skipped as invalid:")
        for each in record["skipped"]:
            click.echo(plain("  {place}: {reason}".format(**each)))
    if record["unfinished"]:
        raise click.exceptions.Exit(EXIT_INCOMPLETE)
