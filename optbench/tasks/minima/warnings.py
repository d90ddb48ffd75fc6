"""The warnings and notes of a run on a set of minima."""

from __future__ import annotations

from collections.abc import Iterator

from optbench.datasets.set_warnings import NOT_MINIMA
from optbench.tasks.minima import metrics
from optbench.tasks.minima.metrics import LARGEST_FORCE, Drift
from optbench.tasks.relaxation.warnings import below_reference
from optbench.tasks.summary import Group, RunSummary
from optbench.units import BOHR, HARTREE
from optbench.wording import counted


def not_minima(summary: RunSummary) -> Iterator[str]:
    """Warn where the set's forces, or the oracle's energies, show that it holds no minima."""
    if number := summary.count(metrics.N_NOT_MINIMA):
        yield (
            f"{NOT_MINIMA}: the stored forces on {number:,} of its "
            f"{counted(len(summary), 'conformer')} exceed {LARGEST_FORCE * BOHR / HARTREE:g} "
            "Hartree/Bohr. Drift from those is no error of a calculator. Score them with --task "
            "relaxation, or make minima with `optbench dataset build`."
        )
    yield from below_reference(summary, NOT_MINIMA)


def stopped_early(summary: RunSummary) -> Iterator[str]:
    """Warn if most relaxations were still under way at their last step."""
    relaxations = (outcome.relaxation for outcome in summary.run.outcomes)
    ended = [each for each in relaxations if each and each.failure is None and each.steps]
    early = sum(not relaxation.converged for relaxation in ended)
    if 2 * early > len(ended):
        yield (
            f"{summary.label}: {early:,} of {counted(len(ended), 'relaxation')} did not converge, "
            "so their drift may be understated. Raise --steps, or --fmax if the forces are noisy."
        )


def remarks(summary: RunSummary) -> Iterator[str]:
    """Say what a run does not cover."""
    relaxed = sum(each.part(Drift).covered is not None for each in summary.assessments)
    if (covered := summary.count(metrics.N_COVERED)) < relaxed:
        yield f"covers {covered:,} of {counted(relaxed, 'conformer')}"
    if number := summary.count(metrics.N_DDE_NO_ZERO):
        yield f"no ΔΔE for {counted(number, 'conformer')} whose molecule's lowest is not covered"


def notes(group: Group) -> Iterator[str]:
    """Say which conformers can have no ΔΔE or no TFD, and whether the rows cover the same ones."""
    if number := group.runs[0].count(metrics.N_DDE_ALONE):
        yield f"No ΔΔE for {counted(number, 'molecule')} with one conformer."
    if number := max(summary.count(metrics.N_DDE_NO_ENERGY) for summary in group.runs):
        yield f"No ΔΔE for {counted(number, 'conformer')} for want of DFT energies."
    if number := max(summary.count(metrics.N_WITHOUT_TFD) for summary in group.runs):
        yield f"No TFD for {counted(number, 'conformer')} without bond orders or torsions."
    if len({summary.count(metrics.N_COVERED) for summary in group.runs}) > 1:
        yield "Each row is over the conformers that it covers. Compare by the paired differences."
