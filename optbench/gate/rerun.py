"""Relax a baseline's starts again, and score only the conformers that end somewhere else."""

from __future__ import annotations

import tempfile
from dataclasses import replace
from pathlib import Path

from optbench.conformer import Conformer, ConformerSet
from optbench.engines.base import EngineSpec
from optbench.errors import InputError, OptbenchError
from optbench.escaping import plain
from optbench.gate.best import Baseline, Best, Standing
from optbench.gate.reuse import is_unmoved
from optbench.log import Log
from optbench.progress import say
from optbench.records import Outcome, Protocol, Relaxation, Run, Score, Strain
from optbench.runs.driver import Plan
from optbench.runs.oracle import choose_oracle
from optbench.runs.pipeline import execute
from optbench.workers.resources import Resources

_LOG_LINES = 40


def rerun(
    baseline: Run,
    calculator: EngineSpec,
    protocol: Protocol,
    resources: Resources,
    oracle: str | None = None,
) -> Run:
    """Return a fresh run on the baseline's conformers.

    Its store is thrown away: resuming one would hide a change in the calculator's dependencies.
    """
    if baseline.oracle is None and oracle:
        raise InputError("The baseline has no scores to compare an oracle's with. Drop --oracle.")
    stored = {outcome.conformer.id: outcome for outcome in baseline.outcomes}

    def known(conformer: Conformer, relaxation: Relaxation) -> tuple[Score | None, Strain | None]:
        score = _kept_score(stored[conformer.id], relaxation)
        return score, stored[conformer.id].strain if score else None

    conformers = tuple(outcome.conformer for outcome in baseline.outcomes)
    data = ConformerSet(baseline.data, conformers, warnings=baseline.set_warnings)
    had = baseline.oracle
    engine = choose_oracle(replace(baseline.data, engine=had.engine), oracle) if had else None
    plan = Plan(data, protocol, engine, known=known, strain=baseline.strain)
    with tempfile.TemporaryDirectory(prefix="optbench-check-") as name:
        out = Path(name)
        try:
            (run,) = execute([calculator], plan, out, resources)
        except OptbenchError as error:
            if name in str(error):  # it refers to the log
                _show_log(out)
            raise
        if not run.complete:
            _show_log(out)
    return replace(run, skipped=baseline.skipped)


def unmoved(baseline: Run, run: Run) -> list[bool]:
    """Return, for each conformer, whether its score is the baseline's."""
    return [
        _kept_score(old, new.relaxation) is not None
        for old, new in zip(baseline.outcomes, run.outcomes, strict=True)
    ]


def as_next_baseline(baseline: Run, run: Run, *, accept: bool = False) -> Baseline:
    """Return the run with the best figures so far, or with only its own if it is `accept`ed.

    Each reused score stays with the geometry that it belongs to, so that no drift adds up.
    """
    outcomes = []
    for old, new, same in zip(baseline.outcomes, run.outcomes, unmoved(baseline, run), strict=True):
        if same and old.relaxation and new.relaxation:
            kept = replace(
                new.relaxation, positions=old.relaxation.positions, rmsd=old.relaxation.rmsd
            )
            new = replace(new, relaxation=kept)
        outcomes.append(new)
    versions = {**baseline.versions, **run.versions}  # the oracle may not have been started
    run = replace(run, outcomes=tuple(outcomes), versions=versions)
    best = Best() if accept else Standing(baseline, run).next_best()
    return Baseline(**{**vars(run), "best": best})


def _kept_score(stored: Outcome, relaxation: Relaxation | None) -> Score | None:
    if stored.score is None or relaxation is None or relaxation.positions is None:
        return None
    return replace(stored.score, reused=True) if is_unmoved(stored, relaxation.positions) else None


def _show_log(folder: Path) -> None:
    """Print the end of the run's log, which is about to go with its folder."""
    path = Log(folder).path
    lines = path.read_text("utf-8", "replace").splitlines() if path.exists() else []
    if len(lines) > 1:
        say("\n".join([f"The end of {path}:", *map(plain, lines[-_LOG_LINES:])]))
