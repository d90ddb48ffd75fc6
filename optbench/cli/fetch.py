"""`optbench fetch`."""

from __future__ import annotations

from typing import Any

import click

import optbench
from optbench.cli import help_pages


@help_pages.command("fetch", "fetch full GOLF-10k --to offline", "fetch --from offline")
@click.argument("names", metavar="[NAME]...", nargs=-1)
@click.option("--to", metavar="FOLDER", help="Also copy the files into this folder.")
@click.option(
    "--from",
    "from_",
    metavar="FOLDER",
    help="Download nothing, and fill the cache from this folder's files, by their checksums.",
)
def command(names: tuple[str, ...], **folders: Any) -> None:
    """Download checkpoints and sets, and print their paths.

    NAME is a name from `optbench list`, a scorecard's suite, or the path of a TOML card or suite.
    """
    for path in optbench.fetch(*names, **folders):
        click.echo(path)
