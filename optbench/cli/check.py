"""`optbench check`."""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, EXIT_REGRESSED, flags


def _numbers(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(number) for name, number in (t.split("=") for t in texts)}
    except ValueError:
        raise click.BadParameter("write it as METRIC=NUMBER, such as pct_success=90.") from None


def _rule(flag: str, text: str) -> Callable[[Any], Any]:
    return click.option(
        flag, multiple=True, metavar="METRIC=N", callback=_numbers, help=f"{text} Repeatable."
    )


@click.command("check")
@click.option("--baseline", required=True, type=flags.FILE, help="From `optbench baseline`.")
@click.option("--calc", metavar="SPEC", help="The calculator.  [default: the baseline's]")
@_rule(
    "--tolerance",
    "By how much a metric may get worse, or n_bonds_changed or n_stereo_changed rise.",
)
@_rule("--min", "The least that a metric may be.")
@_rule("--max", "The most that a metric may be.")
@click.option("--junit", type=flags.FILE, help="Write JUnit XML here.")
@click.option("--summary", type=flags.FILE, help="Write a Markdown summary here.")
@click.option("--new-baseline", type=flags.FILE, help="If the check passes, write its run here.")
@click.option("--accept", is_flag=True, help="With --new-baseline: accept what was lost.")
@click.option("--optimizer", metavar="NAME", help="Instead of the baseline's.")
@flags.optimizer_options
@flags.count("--steps", "Instead of the baseline's.", least=0)
@click.option("--fmax", type=float, metavar="EV_PER_A", help="Instead of the baseline's.")
@flags.oracle("Instead of the baseline's, for the conformers that moved.")
@flags.device
@flags.workers
@flags.batch_atoms
@flags.timeout
@flags.no_cache
def command(**given: Any) -> None:
    """Relax a baseline's conformers again, and fail if the results are worse.

    Exits 0 if it passes; 1 if a metric regressed or broke a limit, or a conformer newly became
    another molecule; and 3 if the run is incomplete.
    """
    from optbench.gate.results import print_result

    comparison = optbench.check(**given)
    print_result(comparison)
    if not comparison:
        sys.exit(EXIT_REGRESSED if comparison.status == "failed" else EXIT_INCOMPLETE)
    if given["new_baseline"] is not None:
        click.echo(f"Wrote {given['new_baseline']}.", err=True)
