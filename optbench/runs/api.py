"""`run` and `score`, from the user's words to a plan."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from optbench.conformer import ConformerSet
from optbench.datasets.load import ReadOptions, load_set
from optbench.engines.base import EngineSpec
from optbench.engines.specs import MissingCalculatorError, resolve
from optbench.errors import InputError
from optbench.progress import say
from optbench.records import Protocol, Run
from optbench.relax import optimizers
from optbench.runs.driver import Calculator, Plan
from optbench.runs.oracle import choose_oracle
from optbench.runs.pipeline import Absent, execute
from optbench.store.ledger import Ledger
from optbench.store.shards import Shard, parse_shard
from optbench.store.sqlite import STORE_NAME, Store
from optbench.store.stored_runs import store_folders
from optbench.workers.resources import Resources

Name = str | os.PathLike[str]


def run(
    calc: Name | Sequence[Name],
    data: Name = "demo",
    *,
    trajectories: Name | None = None,
    oracle: str | None = None,
    out: Name = "runs",
    limit: int | None = None,
    optimizer: str = Protocol.optimizer,
    optimizer_options: Mapping[str, Any] | None = None,
    steps: int = Protocol.steps,
    fmax: float = Protocol.fmax,
    score_at: Sequence[int] = (),
    keep_trajectories: bool = False,
    precision: float | None = None,
    shard: str | None = None,
    device: str = "auto",
    workers: int | None = None,
    scheduler: str | None = None,
    batch_atoms: int | None = None,
    timeout: float | None = None,
    no_cache: bool = False,
    reading: ReadOptions | None = None,
) -> list[Run]:
    """Do what `optbench run` does, and return one run per calculator.

    The arguments are the command's flags. `oracle="none"` only relaxes; None picks the set's own.
    """
    texts = [os.fspath(c) for c in ([calc] if isinstance(calc, str | os.PathLike) else calc)]
    if not texts:
        raise InputError("Give at least one calculator; `optbench list` shows them.")
    sizes = {"limit": limit, "workers": workers, "batch_atoms": batch_atoms, "timeout": timeout}
    for name, value in (sizes | {"precision": precision}).items():
        if value is not None and not value > 0:
            raise InputError(f"`{name}` must be above 0, not {value}.")
    options = dict(optimizer_options or {})
    protocol = optimizers.checked(Protocol(optimizer, steps, fmax, options, tuple(score_at)))
    part, folder = parse_shard(shard) if shard else None, Path(out)
    calculators = [_resolve(text, folder, part) for text in texts]
    conformers = load_set(
        os.fspath(data),
        trajectories=Path(trajectories) if trajectories else None,
        limit=limit,
        options=reading or ReadOptions(),
    )
    for note in conformers.notes:
        say(note)
    engine = choose_oracle(conformers.info, oracle, here=scheduler is None)
    plan = Plan(conformers, protocol, engine, part, precision, keep_trajectories)
    resources = Resources(device, workers, scheduler, batch_atoms, timeout, not no_cache)
    return execute(calculators, plan, folder, resources)


def _resolve(text: str, out: Path, shard: Shard | None) -> EngineSpec | Absent:
    try:
        return resolve(text)
    except MissingCalculatorError as error:
        folders = [out, out / shard.folder] if shard else [out]
        if any((folder / STORE_NAME).exists() for folder in folders):
            return Absent(text, error)
        raise


def score(folder: Path, oracle: str | None, shard: str | None, resources: Resources) -> list[Run]:
    """Score all that a folder holds, without its calculators or its sets' files."""
    part = parse_shard(shard) if shard else None
    runs: dict[tuple[str, Shard | None], Run] = {}
    for place in store_folders(folder):
        with Store(place) as store:
            ledgers = [Ledger(store, run_id) for run_id in store.read("run", "")]
        for ledger in ledgers:
            own = ledger.entry["shard"] and Shard(*ledger.entry["shard"])
            if part and own and part != own:
                continue
            had = ledger.oracle.engine if ledger.oracle else None
            engine = choose_oracle(ledger.data, oracle or had, here=resources.scheduler is None)
            data = ConformerSet(ledger.data, tuple(ledger.conformers.values()))
            precision = None if part else ledger.entry["precision"]
            plan = Plan(data, ledger.protocol, engine, own or part, precision)
            calculator = Calculator(ledger.job_id, ledger.entry["label"])
            out = place.resolve().parent if own else place
            for done in execute([calculator], plan, out, resources):
                runs[done.id, plan.shard] = done
    if not runs:
        raise InputError(f"{folder} holds nothing to score. Relax first, with `optbench run`.")
    return list(runs.values())
