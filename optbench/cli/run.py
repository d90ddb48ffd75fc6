"""`optbench run`."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags, help_pages

if TYPE_CHECKING:
    from optbench.records import Run


def _step_list(ctx: click.Context, param: click.Parameter, text: str | None) -> list[int]:
    try:
        return [int(part) for part in text.split(",")] if text else []
    except ValueError:
        raise click.BadParameter("give step numbers such as 10,30,100.") from None


@help_pages.command(
    "run",
    "run --calc model.ckpt --calc xtb --data drugs",
    "run --calc aimnet2 --data molecules.smi --strain estimate",
    "run --calc xtb --data minima.json --task minima --oracle none",
    "run --calc aimnet2 --calc xtb --data behara",
    "run --calc xtb --data baker --optimizer LBFGS --optimizer Berny --frequencies",
)
@help_pages.subject(
    "What to run",
    click.option(
        "--calc",
        multiple=True,
        required=True,
        metavar="SPEC",
        help="Benchmark this calculator: a name from `optbench list`, a checkpoint, a TOML card, "
        "or module:factory. It may be repeated.",
    ),
    flags.swept_calc_options,
    click.option(
        "--data",
        default="demo",
        show_default=True,
        metavar="SET",
        help="Use this set of molecules: a name from `optbench list`, a file or a folder.",
    ),
    click.option(
        "--trajectories",
        metavar="FILE",
        help="Take the reference geometries from the last frames of these DFT trajectories.",
    ),
    flags.limit,
    click.option(
        "--out",
        default="runs",
        show_default=True,
        metavar="DIR",
        help="Store the results in this folder.",
    ),
    flags.verbose,
)
@help_pages.subject(
    "What to measure",
    click.option(
        "--task",
        metavar="NAME",
        help="Choose relaxation (relax strained starts), minima (measure the drift from DFT "
        "minima), energies (compare relative energies at fixed geometries), torsions (relax "
        "scans with their dihedral held) or accuracy (compare energies and forces with the set's "
        "labels). The default is the task on the set's card, or else relaxation.",
    ),
    click.option("--minima", is_flag=True, help="This is short for --task minima."),
    click.option(
        "--dihedral",
        multiple=True,
        metavar='"I J K L"',
        help="Name the scanned dihedral's four atoms, counted from 0, for scans that state none. "
        "Repeat it to hold several dihedrals.",
    ),
    click.option(
        "--escape-saddles",
        is_flag=True,
        help="With --task torsions or minima, relax again from below whenever a relaxation stops "
        "on a saddle point.",
    ),
    flags.strain,
    click.option(
        "--frequencies",
        is_flag=True,
        help="Also compute the calculator's frequencies at each terminal geometry, which tell a "
        "minimum from a saddle point. This takes 6 force calls for each atom, and can be added to "
        "a finished run.",
    ),
    flags.oracle(
        "Score the geometries with this program, or only relax them with none. The default is the "
        "program that made the set, or none for a set that was built with --task minima.",
        or_none=True,
    ),
    click.option(
        "--score-at",
        metavar="N,N,...",
        callback=_step_list,
        help="Score the geometries at these steps too.",
    ),
    click.option(
        "--precision",
        type=flags.Positive(),
        metavar="POINTS",
        help="Stop once pct_success is known to within this many points.",
    ),
    click.option(
        "--keep-trajectories", is_flag=True, help="Store every step, for `optbench export --paths`."
    ),
)
@help_pages.subject(
    "The optimizer",
    click.option(
        "--optimizer",
        multiple=True,
        default=["LBFGS"],
        show_default=True,
        metavar="NAME",
        help="Relax with LBFGS, LBFGSLineSearch, BFGS, FIRE, TorchLBFGS (the paper's), Sella, "
        "geomeTRIC, Berny, or your own module:Class. It may be repeated, and each runs with each "
        "calculator.",
    ),
    flags.optimizer_options,
    flags.count("--steps", "Stop a relaxation after this many steps.", 500, least=0),
    click.option(
        "--fmax",
        type=float,
        metavar="EV_PER_A",
        help="Stop a relaxation once every force is below this, in eV/Å. The default is 2.72e-4.",
    ),
)
@help_pages.subject("How to read the set", *flags.reading())
@help_pages.subject(
    "Where to work",
    flags.device,
    flags.workers,
    flags.batch_atoms,
    flags.scheduler,
    flags.shard,
    flags.timeout,
    flags.no_cache,
)
def command(**arguments: Any) -> None:
    """Relax a set with each calculator, and score the results with DFT.

    It prints the report. The same command resumes an unfinished run.
    """
    given = {name: value for name, value in arguments.items() if value is not None}
    finish(optbench.run(**given), verbose=arguments["verbose"])


def finish(runs: list[Run], *, verbose: bool = False) -> None:
    """Print the table, and exit with 3 if any run is incomplete."""
    from optbench.report.grouping import summarize
    from optbench.report.terminal import print_report

    print_report(summarize(runs, verbose=verbose))
    if not all(run.complete for run in runs):
        raise click.exceptions.Exit(EXIT_INCOMPLETE)
