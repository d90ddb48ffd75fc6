"""`optbench score`."""

from __future__ import annotations

from typing import Any

import optbench
from optbench.cli import flags, help_pages
from optbench.cli.run import finish


@help_pages.command("score", "score runs --strain estimate")
@flags.folder
@flags.oracle(
    "Score with this program. The default is the run's own, or else the one that made the set."
)
@flags.strain
@flags.shard
@flags.workers
@flags.scheduler
@flags.timeout
@flags.no_cache
def command(**given: Any) -> None:
    """Score stored relaxations, without their calculators or sets.

    DIR is the --out folder of a run, by default `runs`.
    """
    finish(optbench.score(**given))
