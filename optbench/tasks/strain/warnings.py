"""The warnings and notes of a run with strain."""

from __future__ import annotations

from collections.abc import Iterator

from optbench.tasks.strain import metrics
from optbench.tasks.summary import Group, RunSummary
from optbench.wording import counted


def outdated(summary: RunSummary) -> Iterator[str]:
    """Warn of strains from a release that made no test for saddle points."""
    strains = (outcome.strain for outcome in summary.run.outcomes)
    if any(strain and strain.gradients and not strain.saddle_checked for strain in strains):
        yield (
            f"{summary.label}: Its strain is from optbench 0.4 or earlier, which could stop on a "
            "saddle point, so it may be too low. Run it again with --strain, which reuses the "
            "stored gradients."
        )


def mixed_modes(group: Group) -> Iterator[str]:
    """Warn if one table has strains of both modes."""
    if len({summary.run.strain for summary in group.runs} - {None}) > 1:
        yield (
            "Some of these runs estimated their strain, and others relaxed for it. An estimate "
            "can be lower, so give them all one --strain before comparing them."
        )


def remarks(summary: RunSummary) -> Iterator[str]:
    """Say which strains are bounds, are missing, or are left out of the mean."""
    if number := summary.count(metrics.N_LOWER_BOUND):
        advice = " (`--strain relax` goes on)" if summary.run.strain == "estimate" else ""
        yield f"the strain of {counted(number, 'conformer')} is a lower bound{advice}"
    if number := summary.count(metrics.N_FAILED):
        yield f"the oracle gave no gradient for the strain of {counted(number, 'conformer')}"
    if number := summary.count(metrics.N_BONDS_CHANGED):
        yield (
            f"the oracle relaxes {counted(number, 'conformer')} to another molecule, left out of "
            "the mean strain"
        )
