"""`optbench finetune`."""

from __future__ import annotations

import json
from typing import Any

import click

import optbench
from optbench.cli import flags
from optbench.cli.read_flags import read_flags


@click.command()
@click.option("--calc", required=True, metavar="CHECKPOINT", help="Its path, its card or its name.")
@click.option("--data", required=True, metavar="SET", help="The molecules; SMILES will do.")
@flags.output("The tuned checkpoint. Its labels go beside it, in STEM_labels.db.")
@click.option(
    "--labels",
    required=True,
    type=click.IntRange(0),
    metavar="N",
    help="DFT gradients to spend on training. Each held-out molecule takes up to 3 more calls.",
)
@click.option("--replay", metavar="SET", help="Labelled data to mix in, against forgetting.")
@flags.count("--seed", "For all that is random.", 0, least=0)
@flags.count("--holdout", "Molecules to judge the result on.  [default: a fifth]", least=0)
@flags.count("--rounds", "Of relaxing, labelling and training.  [default: half the root of N]")
@flags.count("--updates", "Of the weights, over all rounds.  [default: 10 for each label]")
@click.option("--learning-rate", type=flags.Positive(), help="Adam's peak.  [default: 5e-5]")
@click.option(
    "--anchor-weight",
    type=float,
    help="How firmly its answers on ordinary molecules are held; a label has 1.  [default: 5]",
)
@click.option("--format", type=click.Choice(["table", "json"], False), default="table")
@click.option("--trajectories", metavar="FILE", help="The set's DFT paths, as free labels.")
@click.option(
    "--level",
    metavar="LEVEL",
    help="That the network was trained at, if no card says.  [default: wb97x-d/def2-svp]",
)
@flags.oracle("What computes the labels.  [default: pyscf, or xtb for gfn2-xtb]")
@flags.limit
@flags.device
@flags.workers
@flags.scheduler
@flags.batch_atoms
@flags.timeout
@flags.no_cache
@read_flags("level")
def command(**given: Any) -> None:
    """Train a network on DFT labels, taken where its relaxations go wrong.

    It ends with the figures of held-out molecules, before and after. The same command resumes.
    """
    from optbench.report.tuning_sheets import print_tuning, warning_of

    result = optbench.finetune(**given)
    if given["format"] == "json":
        click.echo(json.dumps(result, indent=2))
        if warning := warning_of(result):
            click.echo(warning, err=True)
    else:
        print_tuning(result)
