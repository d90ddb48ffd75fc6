"""`optbench check`."""

from __future__ import annotations

import sys
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, EXIT_REGRESSED, flags, help_pages


def _numbers(ctx: click.Context, param: click.Parameter, texts: list[str]) -> dict[str, float]:
    try:
        return {name.strip(): float(number) for name, number in (t.rsplit("=", 1) for t in texts)}
    except ValueError:
        raise click.BadParameter("write it as METRIC=NUMBER, such as pct_success=90.") from None


def _rule(flag: str, text: str) -> help_pages.Decorator:
    text = f"{text} It may be repeated."
    return click.option(flag, multiple=True, metavar="METRIC=N", callback=_numbers, help=text)


@help_pages.command("check", "check --baseline baseline.json --calc model.ckpt --max pct_div=1")
@help_pages.subject(
    "What to check",
    click.option(
        "--baseline",
        required=True,
        type=flags.FILE,
        help="Compare with this file from `optbench baseline`.",
    ),
    click.option(
        "--calc", metavar="SPEC", help="Check this calculator. The default is the baseline's."
    ),
    flags.calc_options("Give it this setting, in place of the baseline's. It may be repeated."),
)
@help_pages.subject(
    "The rules",
    _rule(
        "--tolerance",
        "Let a metric get worse by this much, or let this many conformers newly enter a count such "
        "as n_failed.",
    ),
    _rule("--min", "Fail if a metric is below this."),
    _rule("--max", "Fail if a metric is above this."),
)
@help_pages.subject(
    "What to write",
    click.option("--junit", type=flags.FILE, help="Write the result here as JUnit XML."),
    click.option("--summary", type=flags.FILE, help="Write the result here as Markdown."),
    click.option(
        "--new-baseline",
        type=flags.FILE,
        help="If the check passes, write its run here as the next baseline.",
    ),
    click.option(
        "--accept",
        is_flag=True,
        help="With --new-baseline, accept whatever got worse, and count later losses from here.",
    ),
)
@help_pages.subject(
    "Changes to the baseline's protocol",
    click.option("--optimizer", metavar="NAME", help="Relax with this optimizer."),
    flags.optimizer_options,
    flags.count("--steps", "Stop a relaxation after this many steps.", least=0),
    click.option(
        "--fmax",
        type=float,
        metavar="EV_PER_A",
        help="Stop a relaxation once every force is below this, in eV/Å.",
    ),
    flags.oracle("Score the conformers that moved with this program."),
)
@help_pages.subject(
    "Where to work", flags.device, flags.workers, flags.batch_atoms, flags.timeout, flags.no_cache
)
def command(**given: Any) -> None:
    """Run a baseline again, and fail if the results are worse.

    It exits with 0 if the check passes, with 1 if it breaks a rule, and with 3 if the run is
    incomplete.
    """
    from optbench.gate.results import print_result

    comparison = optbench.check(**given)
    print_result(comparison)
    if not comparison:
        sys.exit(EXIT_REGRESSED if comparison.status == "failed" else EXIT_INCOMPLETE)
    if given["new_baseline"] is not None:
        click.echo(f"Wrote {given['new_baseline']}.", err=True)
