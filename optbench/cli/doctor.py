"""`optbench doctor`."""

from __future__ import annotations

from typing import Any

import click

import optbench
from optbench.cli import flags, help_pages


@help_pages.command("doctor", "doctor", "doctor --calc mine.py:make")
@click.option("--calc", metavar="SPEC", help="Test this calculator's forces instead.")
@flags.calc_options()
def command(calc: str | None, calc_options: dict[str, Any]) -> None:
    """Try each engine, and say how to get those that are missing."""
    from optbench import machine
    from optbench.engines.base import GIB
    from optbench.files import cache_folder
    from optbench.report.listing import print_listing

    if calc or calc_options:
        print_listing(("check", "state", ""), optbench.doctor(calc, calc_options=calc_options))
        return
    print_listing(("engine", "state", ""), optbench.doctor())
    click.echo(f"Cores: {machine.usable_cores()}. Memory: {machine.usable_memory() / GIB:.1f} GiB.")
    click.echo(f"Cache: {cache_folder()} (OPTBENCH_CACHE moves it).")
