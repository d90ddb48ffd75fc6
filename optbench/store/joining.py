"""Joining shards into runs. Each has a store of its own, so ids prove nothing: their jobs do."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

from optbench.notices import Notice, notice
from optbench.records import Run
from optbench.store.identity import job_difference, set_difference
from optbench.store.run_entry import merged_versions
from optbench.store.run_store import RunStore


@dataclass(frozen=True, eq=False)
class Part:
    """A run as one store has it."""

    run: Run
    folder: Path
    stored: RunStore


def join(parts: list[Part]) -> list[tuple[Run, list[Part]]]:
    """Return each run with its parts. An incomplete run names the shards that did not fit."""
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
    shard = part.stored.shard
    if shard is None:
        return False
    for other in group:
        if other.stored.shard is None:  # relaxed whole, then scored in shards
            if other.run.oracle is not None or other.folder != part.folder.parent:
                return False
        elif other.stored.shard.total != shard.total:
            return False
        if other.folder == part.folder and other.stored.job_id != part.stored.job_id:
            return False
    first = group[0].stored
    return (
        part.stored.entry["conformers"] == first.entry["conformers"]
        and not any(job_difference(other.stored.job, part.stored.job) for other in group)
        and not set_difference(first.conformers, part.stored.conformers.values())
    )


def _by_oracle(group: list[Part]) -> list[list[Part]]:
    oracles = dict.fromkeys(part.run.oracle for part in group if part.run.oracle) or [None]
    return [[part for part in group if part.run.oracle in (oracle, None)] for oracle in oracles]


def _joined(parts: list[Part], everything: list[Part]) -> Run:
    shards = [part.stored.shard for part in parts if part.stored.shard]
    if not shards:
        return parts[0].run
    runs, total = [part.run for part in parts], shards[0].total
    absent = sorted(set(range(1, total + 1)) - {shard.number for shard in shards})
    doubts = [doubt for run in runs for doubt in run.doubts]
    for other in everything:
        shard = other.stored.shard
        if shard and shard.total == total and shard.number in absent:
            doubts += _why_apart(parts[-1], other)
    columns = zip(*(run.outcomes for run in runs), strict=True)
    outcomes = [max(column, key=lambda outcome: outcome.progress) for column in columns]
    added = {}
    for name in dict.fromkeys(name for run in runs for name in run.added):
        added[name], *others = options = sorted({r.added[name] for r in runs if name in r.added})
        if others:
            both = " and ".join(map(str, options))
            doubts.append(notice("shards-differ", case="option", flag=name, options=both))
    return replace(
        runs[0].with_added(added),
        oracle=next((run.oracle for run in runs if run.oracle), None),
        outcomes=tuple(outcomes),
        versions=_versions_of(parts),
        missing_shards=tuple(f"{number}/{total}" for number in absent),
        doubts=tuple(dict.fromkeys(doubts)),
        set_warnings=tuple(dict.fromkeys(text for run in runs for text in run.set_warnings)),
        force_problem=next((run.force_problem for run in runs if run.force_problem), None),
        tuned_on=max((run.tuned_on for run in runs), key=len),
    )


def _versions_of(parts: list[Part]) -> dict[str, str]:
    """Return the parts' versions. Only a compiled `TorchLBFGS` is recorded among a part's own."""
    merged = merged_versions(*(part.run.versions for part in parts))
    begun = [p.run for p in parts if any(any(outcome.progress) for outcome in p.run.outcomes)]
    are_shards = all(part.stored.shard for part in parts)  # or they only score another's results
    if are_shards and {"TorchLBFGS" in run.versions for run in begun} == {True, False}:
        return merged_versions({"TorchLBFGS": "PyTorch's"}, merged)
    return merged


def _why_apart(part: Part, other: Part) -> list[Notice]:
    """Return a notice of how a shard differs from others with the same --calc and --data."""
    ours, theirs = part.run, other.run
    if (ours.calculator.spec, ours.data.name) != (theirs.calculator.spec, theirs.data.name):
        return []
    oracles = [run.oracle.title if run.oracle else "none" for run in (ours, theirs)]
    what = (
        job_difference(part.stored.job, other.stored.job)
        or set_difference(part.stored.conformers, other.stored.conformers.values())
        or (
            part.stored.entry["conformers"] != other.stored.entry["conformers"] and "its conformers"
        )
        or f"its oracle ({' and '.join(oracles)})"
    )
    assert other.stored.shard is not None
    shard = "{}/{}".format(*other.stored.shard)
    return [notice("shards-differ", case="job", shard=shard, difference=what)]


def _with_distinct_ids(runs: list[tuple[Run, list[Part]]]) -> list[tuple[Run, list[Part]]]:
    seen: dict[str, int] = {}
    for place, (run, parts) in enumerate(runs):
        seen[run.id] = seen.get(run.id, 0) + 1
        if seen[run.id] > 1 and parts[-1].stored.shard:
            runs[place] = replace(run, id=f"{run.id}-{seen[run.id]}"), parts
    return runs
