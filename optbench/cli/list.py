"""`optbench list`."""

from __future__ import annotations

import textwrap

import click

import optbench
from optbench.cli import help_pages


@help_pages.command("list", "list")
def command() -> None:
    """Show the calculators and sets, and which are ready to use."""
    from optbench.report.listing import folded, print_listing

    found = optbench.list()
    for flag, rows in found.items():
        print_listing((f"--{flag}", "state", ""), (r for r in rows if r[1] != "download"))
        if names := folded(name for name, state, _ in rows if state == "download"):
            text = f"Downloads for --{flag}: {'; '.join(names)}"
            click.echo(
                textwrap.fill(text, 80, subsequent_indent="  ", break_on_hyphens=False) + "\n"
            )
    click.echo("Take one choice from each pair of braces, as in PaiNN_train_tiny.")
    click.echo("A download is fetched on first use, or now with `optbench fetch NAME`.")
    if any(state == "missing" for _, state, _ in found["calc"]):
        click.echo("For one that is missing, `optbench doctor` says how to install it.")
