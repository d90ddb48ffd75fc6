"""A relaxation and its score in a baseline, where they are the conformer's `terminal`."""

from __future__ import annotations

from dataclasses import replace

from optbench.chem.stereo import stereo_changed
from optbench.records import Outcome, Relaxation, Run, Score
from optbench.store.atom_lines import positions_from, rounded, to_lines
from optbench.store.migrations import with_broken_flag
from optbench.store.schema import Body, decode_whole, required
from optbench.tasks.relaxation.reuse import reusable_score

# What a baseline leaves out. Times would change the file, and the rest belongs to other tasks.
_UNSTORED: Body = {
    "seconds": 0.0, "snapshots": {}, "rmsd_cut_short": False, "energy": None, "tfd": None,
    "deviations": {}, "not_converged": None, "lowest_fmax": None,
}  # fmt: skip


def terminal_of(outcome: Outcome) -> Body:
    """Return a conformer's `terminal`."""
    relaxation, score = outcome.relaxation, outcome.score or Score(None)
    assert relaxation is not None
    return {
        "energy": score.energy,
        "failure": relaxation.failure or score.failure,
        **({"broken": True} if score.broken else {}),
        "steps": relaxation.steps,
        "force_calls": relaxation.force_calls,
        "converged": relaxation.converged,
        "rmsd": rounded(relaxation.rmsd),
        "bonds_changed": relaxation.bonds_changed,
        "stereo_changed": relaxation.stereo_changed,
        "raised": relaxation.raised,
        "atoms": to_lines(outcome.conformer.start.numbers, relaxation.positions),
    }


def with_terminal(outcome: Outcome, terminal: Body, run: Run, version: int) -> Outcome:
    """Return an outcome with the relaxation and the score that a `terminal` holds."""
    start = outcome.conformer.start
    score = decode_whole(Score, with_broken_flag(terminal), seconds=0.0, reused=False)
    end = positions_from(required(terminal, "atoms", list[str] | None), start.numbers)
    ended = score.energy is not None if run.oracle else end is not None
    if ended == (score.failure is not None) or (score.energy is not None and end is None):
        raise ValueError("`terminal` needs either a failure, or an energy and atoms")
    if score.energy is not None and outcome.conformer.energy is None:
        raise ValueError("`start` has no energy")
    given = _UNSTORED | {"positions": end, "failure": score.failure if end is None else None}
    if version == 1:
        changed = end is not None and bool(stereo_changed(start, end))
        given |= {"stereo_changed": changed, "raised": False}
    relaxation = decode_whole(Relaxation, terminal, **given)
    return replace(outcome, relaxation=relaxation, score=score if run.oracle else None)


def with_scored_geometry(old: Outcome, new: Outcome) -> Outcome:
    """Keep a reused score with the geometry that it belongs to, so that no drift adds up."""
    if not (old.relaxation and new.relaxation and reusable_score(old, new.relaxation)):
        return new
    kept = replace(new.relaxation, positions=old.relaxation.positions, rmsd=old.relaxation.rmsd)
    return replace(new, relaxation=kept)
