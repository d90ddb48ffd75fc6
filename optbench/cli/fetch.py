"""`optbench fetch`."""

from __future__ import annotations

import click

import optbench
from optbench.cli import help_pages


@help_pages.command("fetch", "fetch GOLF-10k nabla2dft-traj-test")
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
def command(names: tuple[str, ...]) -> None:
    """Download checkpoints and sets, and print their paths.

    NAME is a name from `optbench list`, or the path of a TOML card.
    """
    for path in optbench.fetch(*names):
        click.echo(path)
