"""Reading runs back from their folders, with shards joined."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from optbench.conformer import Floats
from optbench.engines.options import split
from optbench.errors import InputError
from optbench.files import Name
from optbench.records import Run
from optbench.store import migrations
from optbench.store.compact import without_collection
from optbench.store.joining import Part, join
from optbench.store.paths import Paths
from optbench.store.run_entry import scope_of
from optbench.store.run_store import RunStore, TaskLookup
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


def read_runs(folders: Iterable[Name], tasks_of: TaskLookup) -> list[Run]:
    """Return the runs in some folders, oldest first, with shards joined."""
    return [run for run, _ in _load(folders, tasks_of)]


def with_shards_joined(
    folder: Path, done: Mapping[tuple[Path, str], Run], tasks_of: TaskLookup
) -> list[Run]:
    """Return the runs of `done`, whose keys are resolved folders and ids, with shards joined."""
    runs, left = [], dict(done)
    for run, parts in _load([folder], tasks_of):
        keys = [(part.folder, part.run.id) for part in parts]
        if len(shards := [key for key in keys if key in done]) > 1:
            runs.append(run)
            left = {key: each for key, each in left.items() if key not in shards}
    return [*left.values(), *runs]


def runs_named(runs: Sequence[Run], text: str, flag: str) -> list[Run]:
    """Return the runs that a calculator's name, the start of an id or a label's hash picks."""
    found = [run for run in runs if text in (run.calculator.name, run.calculator.spec)]
    found = found or [run for run in runs if text == split(run.calculator.spec)[0]]
    found = found or [run for run in runs if text and run.id.startswith(text)]
    if found := found or [run for run in runs if text in (run.calculator.short_hash, run.id[-8:])]:
        return found
    raise InputError(f"No run is of {text!r}. {choices(runs, flag)}")


def choices(runs: Sequence[Run], flag: str) -> str:
    """Return the advice on how to pick among runs, with their ids."""
    return f"Give {flag} a calculator's name or one of these ids:" + "".join(
        f"\n  {run.id}  {run.calculator.name} on {run.data.name} ({len(run.outcomes):,}), "
        f"{run.protocol.optimizer}, {run.protocol.steps} steps, "
        f"oracle {run.oracle.title if run.oracle else 'none'}, begun {run.created}"
        for run in runs
    )


def _load(folders: Iterable[Name], tasks_of: TaskLookup) -> list[tuple[Run, list[Part]]]:
    places = {f.resolve(): f for folder in folders for f in store_folders(Path(folder))}
    if parts := [part for place in places.values() for part in _read(place, tasks_of)]:
        return join(parts)
    raise InputError(f"{next(iter(places.values()))} holds no runs yet. Use `optbench run`.")


def _read(folder: Path, tasks_of: TaskLookup) -> list[Part]:
    parts = []
    sets: dict[object, RunStore] = {}  # runs on the same conformers decode them once
    with Store(folder) as store, store.snapshot(), without_collection():
        jobs, runs = store.read("job", ""), store.read("run", "")
        for run_id, entry in runs.items():
            key = (entry["job"] in jobs and scope_of(jobs[entry["job"]]), *entry["conformers"])
            conformers = sets[key].conformers.values() if key in sets else None
            stored = RunStore(store, run_id, tasks_of, conformers)
            sets[key], run = stored, stored.run()
            doubts = (
                migrations.job_doubt(stored.job_id, jobs, runs),
                migrations.potential_doubt(stored.job),
                migrations.run_doubt(entry),
            )
            oracle = run.oracle and replace(run.oracle, release=migrations.release_of(entry))
            run = replace(run, oracle=oracle, doubts=(*run.doubts, *filter(None, doubts)))
            parts.append(Part(run, folder.resolve(), stored))
    return parts


def read_paths(
    folder: Path, run: Run, tasks_of: TaskLookup
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield the id, the frames (frames, atoms, 3) and the calculator's energies of stored paths."""
    for part in next(
        (parts for found, parts in _load([folder], tasks_of) if found.id == run.id), []
    ):
        with Paths(part.folder) as paths:
            job_id = part.stored.job_id
            for key in filter(paths.keys(job_id).__contains__, part.stored.conformers):
                yield key, *paths.get(job_id, key)
