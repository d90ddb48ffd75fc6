"""`optbench finetune`."""

from __future__ import annotations

import json
from typing import Any

import click

import optbench
from optbench.cli import flags, help_pages


@help_pages.command(
    "finetune", "finetune --calc model.ckpt --data mine.smi --labels 100 --output new.ckpt"
)
@help_pages.subject(
    "What to fine-tune",
    click.option(
        "--calc",
        required=True,
        metavar="CHECKPOINT",
        help="Start from this checkpoint, given by its path, its TOML card or its name.",
    ),
    click.option(
        "--data",
        required=True,
        metavar="SET",
        help="Learn from these molecules. A file of SMILES will do.",
    ),
    flags.output("Write the new checkpoint here. Its labels go beside it, in STEM_labels.db."),
    click.option(
        "--labels",
        required=True,
        type=flags.WholeNumber(0),
        metavar="N",
        help="Compute this many DFT gradients to train on. Each held-out molecule takes up to 3 "
        "more DFT calls.",
    ),
    click.option(
        "--replay",
        metavar="SET",
        help="Mix in this labelled set, so that the network forgets less.",
    ),
    click.option(
        "--trajectories", metavar="FILE", help="Use the frames of these DFT trajectories as labels."
    ),
    click.option(
        "--level",
        metavar="LEVEL",
        help="Name the level of theory that the network was trained at, if no card does. The "
        "default is wb97x-d/def2-svp.",
    ),
    flags.oracle(
        "Compute the labels with this program. The default is pyscf, or xtb for gfn2-xtb."
    ),
    flags.limit,
    flags.table_or_json,
)
@help_pages.subject(
    "Training",
    flags.count("--seed", "Seed every random choice with this number.", 0, least=0),
    flags.count(
        "--holdout",
        "Hold out this many molecules to judge the result. The default is a fifth.",
        least=0,
    ),
    flags.count(
        "--rounds",
        "Make this many rounds of relaxing, labelling and training. The default is half the square "
        "root of --labels.",
    ),
    flags.count(
        "--updates", "Update the weights this many times in all. The default is 10 for each label."
    ),
    click.option(
        "--learning-rate",
        type=flags.Positive(),
        help="Set the peak of Adam's learning rate. The default is 5e-5.",
    ),
    click.option(
        "--anchor-weight",
        type=float,
        help="Give this weight to self-distillation, which holds the network to its original "
        "answers on ordinary molecules. A DFT label has the weight 1, and the default is 5.",
    ),
)
@help_pages.subject("How to read the set", *flags.reading("level"))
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
    """Fine-tune a network by active learning with DFT labels.

    Labels are taken where the network's relaxations go wrong. It ends with the figures of held-out
    molecules, before and after. The same command resumes.
    """
    from optbench.report.finetuning import print_tuning, warning_of

    result = optbench.finetune(**given)
    if given["format"] == "json":
        click.echo(json.dumps(result, indent=2))
        if warning := warning_of(result):
            click.echo(warning, err=True)
    else:
        print_tuning(result)
