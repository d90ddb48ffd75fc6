"""`optbench fetch`."""

from __future__ import annotations

import click

import optbench


@click.command()
@click.argument("names", metavar="NAME...", nargs=-1, required=True)
def command(names: tuple[str, ...]) -> None:
    """Download checkpoints and sets ahead of time, and print their paths.

    NAME is a name from `optbench list`, or the path of a card.
    """
    for path in optbench.fetch(*names):
        click.echo(path)
