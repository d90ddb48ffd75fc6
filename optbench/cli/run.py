"""`optbench run`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags
from optbench.cli.read_flags import read_flags

if TYPE_CHECKING:
    from optbench.records import Run


def _step_list(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int]:
    try:
        return [int(part) for part in text.split(",")] if text else []
    except ValueError:
        raise click.BadParameter("give step numbers such as 10,30,100.") from None


@click.command()
@click.option(
    "--calc",
    multiple=True,
    required=True,
    metavar="SPEC",
    help="A name from `optbench list`, a checkpoint, a card, or module:factory. May be repeated.",
)
@click.option("--data", default="demo", show_default=True, metavar="SET", help="A name or a file.")
@click.option("--trajectories", metavar="FILE", help="The set's DFT paths, which give s_opt.")
@flags.oracle(
    "What scores the geometries; none only relaxes.  [default: what made the set]", or_none=True
)
@flags.strain
@click.option(
    "--minima", is_flag=True, help="The set holds DFT minima: measure the drift from them."
)
@click.option("--out", default="runs", show_default=True, metavar="DIR", help="Where results go.")
@flags.limit
@click.option(
    "--optimizer",
    default="LBFGS",
    show_default=True,
    metavar="NAME",
    help="LBFGS, LBFGSLineSearch, BFGS, FIRE, Sella, or module:Class.",
)
@flags.optimizer_options
@flags.count("--steps", "Step limit.", 500, least=0)
@click.option(
    "--fmax", type=float, metavar="EV_PER_A", help="Converged below this force.  [default: 2.72e-4]"
)
@click.option("--score-at", metavar="N,N,...", callback=_step_list, help="Score these steps too.")
@click.option("--keep-trajectories", is_flag=True, help="Store every step, for `optbench export`.")
@click.option(
    "--precision",
    type=flags.Positive(),
    metavar="POINTS",
    help="Stop once pct_success is known to ± this.",
)
@flags.shard
@flags.device
@flags.workers
@flags.scheduler
@flags.batch_atoms
@flags.timeout
@flags.no_cache
@read_flags()
def command(**arguments: Any) -> None:
    """Relax a set with each calculator, score the results, and print the table.

    The same command resumes an unfinished run.
    """
    finish(optbench.run(**{name: value for name, value in arguments.items() if value is not None}))


def finish(runs: list[Run]) -> None:
    """Print the table, and exit with 3 if any run is incomplete."""
    from optbench.report.table import print_table

    print_table(runs)
    if not all(run.complete for run in runs):
        raise click.exceptions.Exit(EXIT_INCOMPLETE)
