"""`optbench score`."""

from __future__ import annotations

from pathlib import Path

import click

from optbench.cli import flags
from optbench.cli.run import finish


@click.command()
@click.argument("folder", metavar="[DIR]", default="runs", type=click.Path(path_type=Path))
@flags.oracle("[default: the run's own, or what made the set]")
@flags.shard
@flags.workers
@flags.scheduler
@flags.timeout
@flags.no_cache
def command(
    folder: Path,
    oracle: str | None,
    shard: str | None,
    workers: int | None,
    scheduler: str | None,
    timeout: float | None,
    no_cache: bool,
) -> None:
    """Score the relaxations in a folder, without their calculators."""
    from optbench.runs.api import score
    from optbench.workers.resources import Resources

    resources = Resources("cpu", workers, scheduler, timeout=timeout, use_cache=not no_cache)
    finish(score(folder, oracle, shard, resources))
