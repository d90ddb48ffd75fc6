"""The warnings and notes of a run that relaxes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator

from optbench.tasks.assessment import Assessment
from optbench.tasks.relaxation import metrics
from optbench.tasks.relaxation.metrics import RelaxationFigures
from optbench.tasks.summary import Group, RunSummary
from optbench.units import KCAL_PER_MOL
from optbench.wording import counted, first_few

_NOT_FINITE = "non-finite positions"  # a relaxation's failure, as only earlier releases word it
_MOST_CHANGED_REFERENCES = 20  # that a warning names


def progress(summary: RunSummary) -> str:
    """Say how many conformers of an incomplete run are relaxed, or scored."""
    run, total = summary.run, counted(len(summary), "conformer")
    if run.oracle is None:
        return f"{sum(o.relaxation is not None for o in run.outcomes):,} of {total} relaxed"
    scored = summary.count(metrics.N_SCORED)
    lacking = any(len(o.step_scores) < len(run.protocol.score_at) for o in run.outcomes)
    but = ", but not at every step of --score-at" if lacking and scored == len(summary) else ""
    return f"{scored:,} of {total} scored{but}"


def not_moved(summary: RunSummary) -> Iterator[str]:
    """Warn of relaxations that took no step."""
    if number := summary.count(metrics.N_NOT_MOVED):
        cause = (
            "the forces there are below --fmax" if summary.run.protocol.steps else "--steps is 0"
        )
        yield (
            f"{summary.label}: {counted(number, 'relaxation')} did not move from the start "
            f"({summary.named(metrics.N_NOT_MOVED)}), as {cause}. Such a geometry says nothing of "
            "the calculator."
        )


def perhaps_stalled(summary: RunSummary) -> Iterator[str]:
    """Warn of stored failures that may be the optimizer's division by zero at a minimum."""
    ends = ((each.conformer.id, each.relaxation) for each in summary.run.outcomes)
    if found := [key for key, end in ends if end and end.failure == _NOT_FINITE]:
        yield (
            f"{summary.label}: An earlier release counted {counted(len(found), 'relaxation')} as "
            f"failed for {_NOT_FINITE} ({first_few(found)}), which it also did where the optimizer "
            "had only stalled. Run the command again with a new --out."
        )


def left_out(summary: RunSummary) -> Iterator[str]:
    """Warn of failed conformers, for a table that has no pct_div to show them."""
    if number := summary.count(metrics.N_FAILED):
        yield (
            f"{summary.label}: It failed on {counted(number, 'conformer')} "
            f"({summary.named(metrics.N_FAILED)}), which its means leave out."
        )


def below_reference(summary: RunSummary, opening: str) -> Iterator[str]:
    """Warn of references that the calculator's own geometries show to be no minima."""
    judged = (each.part(RelaxationFigures) for each in summary.assessments)
    if depths := [-(d.residual_kcal or 0) for d in judged if d.below_reference]:
        yield (
            f"{opening} of {summary.run.data.level}: {summary.label} ends up to {max(depths):.2f} "
            f"kcal/mol below those of {summary.named(metrics.N_BELOW_REFERENCE)}. Check --level, "
            "or relax them with `optbench dataset build`."
        )


def changed_references(summary: RunSummary) -> Iterator[str]:
    """Name the conformers whose reference is another molecule than their start."""
    conformers = (outcome.conformer for outcome in summary.run.outcomes)
    if names := [
        f"{c.id} (other {c.reference_changed})" for c in conformers if c.reference_changed
    ]:
        yield (
            "The reference is another molecule than the start for "
            f"{first_few(names, _MOST_CHANGED_REFERENCES)}. Such a conformer counts in pct_div, "
            "and is left out of pct_T, pct_success, the residual and the RMSD."
        )


def remarks(summary: RunSummary) -> Iterator[str]:
    """Yield a clause for each kind of conformer that qualifies a run's figures."""
    run, scored = summary.run, summary.count(metrics.N_SCORED)
    if run.precision is not None and scored < len(summary):
        yield (
            f"a random {scored:,} of {len(summary):,} were scored, enough for pct_success to "
            f"±{run.precision:g} points"
        )
    clauses = {
        metrics.N_BONDS_CHANGED: "{} ended with other bonds, as another molecule",
        metrics.N_BROKEN: (
            "{} diverged as a broken geometry with no DFT energy, left out of pct_T_all"
        ),
        metrics.N_STEREO_CHANGED: "{} ended as another stereoisomer",
        metrics.N_RAISED: (
            "outside code raised an error on {}, counted as diverged until the next run tries again"
        ),
        metrics.N_RMSD_CUT_SHORT: "the RMSD of {} is an upper bound (search cut short)",
    }
    for count, clause in clauses.items():
        if number := summary.count(count):
            yield clause.format(counted(number, "conformer"))


def near_threshold(group: Group) -> Iterator[str]:
    """Say how many successes the oracle's own error could decide."""
    near = defaultdict(list)
    for summary in group.runs:
        if summary.run.oracle and (number := summary.count(metrics.N_NEAR_THRESHOLD)):
            near[summary.run.oracle.error / KCAL_PER_MOL].append(f"{number:,} for {summary.label}")
    for error, runs in near.items():
        yield (
            f"Conformers within the oracle's error ({error:.2g} kcal/mol) of the 1 kcal/mol line: "
            f"{'; '.join(runs)}."
        )


def what_is_lacking(group: Group) -> Iterator[str]:
    """Say what a set of starts lacks for some of the metrics, and how to get it."""
    first = group.runs[0]
    if any(summary.run.oracle is None for summary in group.runs):
        yield (
            "Runs with --oracle none have no energies. Score them with `optbench score`, or run "
            "the same command with an oracle."
        )
    named = {(o.conformer.smiles, o.conformer.molecule) for o in first.run.outcomes}
    known = [smiles for smiles, _ in named if smiles]
    if len(known) > 1.2 * len(set(known)):
        yield (
            f"{len(known):,} names stand for {counted(len(set(known)), 'molecule')}. Intervals go "
            "by name, so they are too narrow: give a molecule's conformers one name, in one file."
        )
    if lacking := sum(o.conformer.optimal_energy is None for o in first.run.outcomes):
        which = "The set has" if lacking == len(first) else f"{lacking:,} of the conformers have"
        hint = "" if first.run.strain else " `--strain estimate` scores without them."
        yield (
            f"{which} no reference minimum (E_opt), which pct_T, pct_success and the residual "
            f"need. Compute references with `optbench dataset build`.{hint}"
        )
    elif all(outcome.conformer.optimal_positions is None for outcome in first.run.outcomes):
        yield "RMSD needs the reference geometries: give `optbench run --trajectories`."


def conformer_remarks(assessment: Assessment) -> Iterator[str]:
    """Yield what qualifies one conformer's figures, for the page."""
    figures, relaxation = assessment.part(RelaxationFigures), assessment.outcome.relaxation
    is_own_reference = assessment.outcome.conformer.is_minimum
    change = assessment.outcome.conformer.reference_changed
    flags = {
        f"its reference has other {change}, and is not used": change,
        "its bonds changed": relaxation and relaxation.bonds_changed,
        "its stereochemistry changed": relaxation and relaxation.stereo_changed,
        "RMSD is an upper bound": relaxation and relaxation.rmsd_cut_short,
        "within the oracle's error of 1 kcal/mol": figures.near_threshold,
        "started at the minimum": figures.starts_at_minimum and not is_own_reference,
        "it did not move": metrics.N_NOT_MOVED.test(assessment),
    }
    return (text for text, holds in flags.items() if holds)
