"""Joining shards into runs. Each has a store of its own, so ids prove nothing: their jobs do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from optbench.records import Outcome, Run
from optbench.store.identity import job_difference, set_difference
from optbench.store.ledger import Ledger, merged_versions


@dataclass(frozen=True, eq=False)
class Part:
    """A run as one store has it."""

    run: Run
    folder: Path
    ledger: Ledger


def join(parts: list[Part]) -> list[tuple[Run, list[Part]]]:
    """Return each run with its parts. One that lacks shards says why any others do not fit."""
    groups: list[list[Part]] = []
    for part in parts:
        home = next((group for group in groups if _belongs(part, group)), None)
        if home is None:
            groups.append([part])
        else:
            home.append(part)
    runs = [(_joined(fitting, parts), fitting) for group in groups for fitting in _by_oracle(group)]
    return _with_distinct_ids(runs)


def _belongs(part: Part, group: list[Part]) -> bool:
    shard = part.ledger.shard
    if shard is None:
        return False
    for other in group:
        if other.ledger.shard is None:  # relaxed whole, then scored in shards
            if other.run.oracle is not None or other.folder != part.folder.parent:
                return False
        elif other.ledger.shard.total != shard.total:
            return False
        if other.folder == part.folder and other.ledger.job_id != part.ledger.job_id:
            return False
    first = group[0].ledger
    return (
        part.ledger.entry["conformers"] == first.entry["conformers"]
        and not any(job_difference(other.ledger.job, part.ledger.job) for other in group)
        and not set_difference(first.conformers, part.ledger.conformers.values())
    )


def _by_oracle(group: list[Part]) -> list[list[Part]]:
    oracles = dict.fromkeys(part.run.oracle for part in group if part.run.oracle) or [None]
    return [[part for part in group if part.run.oracle in (oracle, None)] for oracle in oracles]


def _joined(parts: list[Part], everything: list[Part]) -> Run:
    shards = [part.ledger.shard for part in parts if part.ledger.shard]
    if not shards:
        return parts[0].run
    runs, total = [part.run for part in parts], shards[0].total
    absent = sorted(set(range(1, total + 1)) - {shard.number for shard in shards})
    doubts = [doubt for run in runs for doubt in run.doubts]
    for other in everything:
        shard = other.ledger.shard
        if shard and shard.total == total and shard.number in absent:
            doubts += _why_apart(parts[-1], other)
    columns = zip(*(run.outcomes for run in runs), strict=True)
    outcomes = [max(column, key=_progress) for column in columns]
    if len({run.strain for run in runs if run.strain}) > 1:
        doubts.append("Some of its shards estimated strain, and others relaxed for it.")
    return replace(
        runs[0],
        oracle=next((run.oracle for run in runs if run.oracle), None),
        outcomes=tuple(outcomes),
        strain=min((run.strain for run in runs if run.strain), default=None),
        versions=merged_versions(*(run.versions for run in runs)),
        missing_shards=tuple(f"{number}/{total}" for number in absent),
        doubts=tuple(dict.fromkeys(doubts)),
        set_warnings=tuple(dict.fromkeys(text for run in runs for text in run.set_warnings)),
        force_problem=next((run.force_problem for run in runs if run.force_problem), None),
        tuned_on=max((run.tuned_on for run in runs), key=len),
    )


def _why_apart(part: Part, other: Part) -> list[str]:
    """Say how a shard differs that was meant for the same run, going by what the user typed."""
    ours, theirs = part.run, other.run
    if (ours.calculator.spec, ours.data.name) != (theirs.calculator.spec, theirs.data.name):
        return []
    oracles = [run.oracle.title if run.oracle else "none" for run in (ours, theirs)]
    what = (
        job_difference(part.ledger.job, other.ledger.job)
        or set_difference(part.ledger.conformers, other.ledger.conformers.values())
        or (
            part.ledger.entry["conformers"] != other.ledger.entry["conformers"] and "its conformers"
        )
        or f"its oracle ({' and '.join(oracles)})"
    )
    assert other.ledger.shard is not None
    return [
        "Shard {}/{} is not joined to it, as it differs in {}.".format(*other.ledger.shard, what)
    ]


def _progress(outcome: Outcome) -> tuple[bool, ...]:
    relaxation = outcome.relaxation
    lasting = relaxation is not None and not relaxation.raised
    known = outcome.strain, outcome.score, lasting or None, relaxation, outcome.fault
    return tuple(fact is not None for fact in known)


def _with_distinct_ids(runs: list[tuple[Run, list[Part]]]) -> list[tuple[Run, list[Part]]]:
    seen: dict[str, int] = {}
    for place, (run, parts) in enumerate(runs):
        seen[run.id] = seen.get(run.id, 0) + 1
        if seen[run.id] > 1 and parts[-1].ledger.shard:
            runs[place] = replace(run, id=f"{run.id}-{seen[run.id]}"), parts
    return runs
