"""`optbench score`."""

from __future__ import annotations

from typing import Any

import click

import optbench
from optbench.cli import flags
from optbench.cli.run import finish


@click.command()
@flags.folder
@flags.oracle("[default: the run's own, or what made the set]")
@flags.strain
@flags.shard
@flags.workers
@flags.scheduler
@flags.timeout
@flags.no_cache
def command(**given: Any) -> None:
    """Score the relaxations in a folder, without their calculators."""
    finish(optbench.score(**given))
