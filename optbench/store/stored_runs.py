"""Reading runs back from their folders, with shards joined."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from optbench.conformer import Floats
from optbench.errors import InputError
from optbench.files import Name
from optbench.records import Outcome, Run
from optbench.store.ledger import Ledger
from optbench.store.paths import Paths
from optbench.store.shards import Shard
from optbench.store.sqlite import STORE_NAME, Store


def store_folders(folder: Path) -> list[Path]:
    """Return the folder and its shards' folders, where they hold a store."""
    if folder.name == STORE_NAME:
        folder = folder.parent
    found = [f for f in (folder, *sorted(folder.glob("shard-*-of-*"))) if (f / STORE_NAME).exists()]
    if not found:
        state = "holds no runs" if folder.is_dir() else "is not a folder"
        raise InputError(f"{folder} {state}. Give the --out folder of an `optbench run`.")
    return found


def load_runs(*folders: Name) -> list[Run]:
    """Return the runs in `folders` (by default "runs"), oldest first, with shards joined.

    >>> names = [run.calculator.name for run in optbench.load_runs("runs")]
    """
    places = {
        found.resolve(): found
        for folder in folders or ("runs",)
        for found in store_folders(Path(folder))
    }
    groups: dict[object, list[tuple[Run, Shard | None]]] = {}
    for absolute, place in places.items():
        for run, shard in _read(place):
            parts = groups.setdefault((run.id, shard.total if shard else absolute), [])
            parts.append((run, shard))
            above = groups.get((run.id, absolute.parent)) if shard else None
            if above and above[0][0].oracle is None:  # relaxed whole, then scored in shards
                parts += groups.pop((run.id, absolute.parent))
    if not groups:
        raise InputError(f"{next(iter(places.values()))} holds no runs yet. Use `optbench run`.")
    return [run for parts in groups.values() for run in _joined(parts)]


def runs_named(runs: Sequence[Run], text: str, flag: str) -> list[Run]:
    """Return the runs that a calculator's name, or else the start of an id, picks."""
    found = [run for run in runs if text in (run.calculator.name, run.calculator.spec)]
    if found := found or [run for run in runs if text and run.id.startswith(text)]:
        return found
    raise InputError(f"No run is of {text!r}. {choices(runs, flag)}")


def choices(runs: Sequence[Run], flag: str) -> str:
    """Say how to pick among runs."""
    return f"Give {flag} a calculator's name or one of these ids:" + "".join(
        f"\n  {run.id}  {run.calculator.name} on {run.data.name} ({len(run.outcomes):,}), "
        f"{run.protocol.optimizer}, {run.protocol.steps} steps, "
        f"oracle {run.oracle.engine if run.oracle else 'none'}"
        for run in runs
    )


def _read(folder: Path) -> list[tuple[Run, Shard | None]]:
    found = []
    sets: dict[object, Ledger] = {}  # runs on the same conformers decode them once
    with Store(folder) as store, store.snapshot():
        jobs = store.read("job", "")
        for run_id, entry in store.read("run", "").items():
            data = jobs.get(entry["job"], {}).get("data", {}).get("sha256")
            key = (data, *entry["conformers"])
            ledger = Ledger(store, run_id, sets[key].conformers.values() if key in sets else None)
            sets[key] = ledger
            found.append((ledger.run(), entry["shard"] and Shard(*entry["shard"])))
    return found


def _joined(parts: list[tuple[Run, Shard | None]]) -> list[Run]:
    """Join the shards of one run. Scores of different oracles stay apart."""
    first, shard = parts[0]
    if shard is None:
        return [first]
    joined = []
    for oracle in dict.fromkeys(run.oracle for run, _ in parts if run.oracle) or [None]:
        fitting = [(run, part) for run, part in parts if run.oracle in (oracle, None)]
        present = {part.number for _, part in fitting if part}
        absent = sorted(set(range(1, shard.total + 1)) - present)
        columns = zip(*(run.outcomes for run, _ in fitting), strict=True)
        joined.append(
            replace(
                first,
                oracle=oracle,
                outcomes=tuple(max(column, key=_progress) for column in columns),
                versions={k: v for run, _ in fitting for k, v in run.versions.items()},
                missing_shards=tuple(f"{number}/{shard.total}" for number in absent),
            )
        )
    return joined


def _progress(outcome: Outcome) -> tuple[bool, ...]:
    return outcome.score is not None, outcome.relaxation is not None, outcome.fault is not None


def load_paths(folder: Path, run: Run) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield the id, the frames (frames, atoms, 3) and the calculator's energies of stored paths."""
    for place in store_folders(folder):
        with Store(place) as store:
            entry = store.read("run", "", run.id).get(run.id)
        if entry is None:
            continue
        with Paths(place) as paths:
            for key in filter(paths.keys(entry["job"]).__contains__, entry["conformers"]):
                yield key, *paths.get(entry["job"], key)
