"""`optbench list`."""

from __future__ import annotations

import click

import optbench
from optbench.cli import help_pages


@help_pages.command("list", "list")
def command() -> None:
    """Show the calculators and sets, and which are ready to use."""
    from optbench.report.listing import print_listing

    found = optbench.list()
    for flag, rows in found.items():
        print_listing((f"--{flag}", "state", ""), rows)
    click.echo("A download is fetched on first use, or now with `optbench fetch NAME`.")
    if any(state == "missing" for _, state, _ in found["calc"]):
        click.echo("For one that is missing, `optbench doctor` says how to install it.")
