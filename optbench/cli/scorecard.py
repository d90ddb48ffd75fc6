"""`optbench scorecard`."""

from __future__ import annotations

import sys
from typing import Any

import click

import optbench
from optbench.cli import EXIT_INCOMPLETE, flags, help_pages
from optbench.report.formats import SCORECARD_FORMATS


@help_pages.command(
    "scorecard",
    "scorecard --calc model.ckpt",
    "scorecard --calc model.ckpt --suite full --with theirs.json --output scorecard.html",
)
@help_pages.subject(
    "What to rank",
    click.option(
        "--calc",
        multiple=True,
        metavar="SPEC",
        help="Measure this calculator, named as for `run`. It may be repeated.",
    ),
    flags.swept_calc_options,
    click.option(
        "--suite",
        default="quick",
        show_default=True,
        metavar="NAME",
        help="Take the measures of quick, of full, or of this TOML file.",
    ),
    click.option(
        "--with",
        "with_",
        multiple=True,
        metavar="FILE",
        help="Add the result in this file, or in this scorecard's JSON. It may be repeated.",
    ),
)
@help_pages.subject(
    "What to write",
    click.option(
        "--out",
        default="scorecard",
        show_default=True,
        metavar="DIR",
        help="Store the runs, and each calculator's result, in this folder.",
    ),
    flags.output_format(SCORECARD_FORMATS),
    flags.output("Write to this file too.", required=False),
    click.option(
        "--verbose", is_flag=True, help="Add intervals, definitions and every row's cost."
    ),
)
@help_pages.subject(
    "Where to work",
    flags.device,
    flags.workers,
    flags.batch_atoms,
    flags.scheduler,
    flags.timeout,
    flags.no_cache,
)
def command(**given: Any) -> None:
    """Run a suite of measures, and rank the calculator among well-known methods.

    Their results come with optbench, and without --calc it shows only those. The same command
    resumes an unfinished scorecard.
    """
    from optbench.progress import tell
    from optbench.report.formats import write_text
    from optbench.scorecard.formats import print_scorecard

    card = optbench.scorecard(**given)
    if given["output"] or given["format"] in (None, "table"):
        print_scorecard(card, given["verbose"])
    else:
        write_text(card.text, None)
        tell(*(each for each in card.notices if each.is_warning))
    if not card.complete:
        sys.exit(EXIT_INCOMPLETE)
