"""`run` and `score`, from the user's words to a plan."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from optbench.conformer import ConformerSet
from optbench.datasets.load import load_set
from optbench.datasets.options import ReadOptions
from optbench.engines.base import EngineSpec
from optbench.engines.specs import MissingCalculatorError, resolve
from optbench.errors import InputError, check_positive
from optbench.files import Name, several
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
    level: str | None = None,
    energy_unit: str | None = None,
    length_unit: str | None = None,
    charge: int | None = None,
    smiles_column: str | None = None,
    encoding: str | None = None,
    multiplicity: int | None = None,
    skip_invalid: bool = False,
    reading: ReadOptions | None = None,
    strain: str | None = None,
    minima: bool = False,
) -> list[Run]:
    """Relax a set with each calculator, score it, and return one run for each. It resumes.

    >>> (mmff,) = optbench.run("mmff", data="demo", limit=2)
    >>> optbench.run_metrics(mmff)["pct_div"]
    0.0

    Args:
        calc: One or several: a name from `list`, a checkpoint, a card, or "module:factory".
        data: A set's name, a file or a folder.
        trajectories: A file of the set's DFT paths, whose last frames give s_opt.
        oracle: "pyscf", "psi4", "xtb", or "none" to relax only. By default, what made the set.
        out: The folder where results are stored.
        limit: Take only the first so many conformers.
        optimizer: "LBFGS", "LBFGSLineSearch", "BFGS", "FIRE", "Sella" or "module:Class".
        optimizer_options: Arguments of the optimizer.
        steps: The step limit.
        fmax: Converged below this force, in eV/Å.
        score_at: Steps to score besides the last.
        keep_trajectories: Store every step, for `export`.
        precision: Stop once pct_success is known to ± so many points.
        shard: "K/N" does part K of N, for a job array.
        device: "auto", "cpu", "mps", "cuda:N", or several as "cuda:0,cuda:1".
        workers: Single-threaded workers. By default, as cores and memory allow.
        scheduler: A Dask cluster's address or scheduler file, or a queue config.
        batch_atoms: Atoms in a network's batch.
        timeout: The longest wait for one energy or force call, in seconds.
        no_cache: Neither read nor write cached DFT.
        level: The level of theory of a file that states none. "pyscf" and "psi4" relax at it.
        energy_unit: Of the file: "hartree", "ev", "kcal/mol", "kj/mol", or "ignore".
        length_unit: Of the file: "angstrom" or "bohr".
        charge: Of molecules that state none.
        smiles_column: The heading of a table's SMILES.
        encoding: Of a text file that is not Unicode.
        multiplicity: 2S + 1, of molecules that state none.
        skip_invalid: Leave out the records that cannot be read, and list them.
        reading: The keywords from `level` to `skip_invalid`, as one object.
        strain: "estimate" or "relax": find how far each end lies above its own DFT minimum.
        minima: The set's geometries are DFT minima, and its energies are theirs.
    """
    reading, resources = (reading or ReadOptions()).with_flags(locals()), Resources.among(locals())
    check_positive(limit=limit, precision=precision)
    if not (texts := several(calc)):
        raise InputError("Give at least one calculator; `optbench list` shows them.")
    options = dict(optimizer_options or {})
    protocol = optimizers.checked(Protocol(optimizer, steps, fmax, options, tuple(score_at)))
    part, folder = parse_shard(shard) if shard else None, Path(out)
    calculators = [_resolve(text, folder, part) for text in texts]
    paths = Path(trajectories) if trajectories else None
    conformers = load_set(
        os.fspath(data), trajectories=paths, limit=limit, options=reading, minima=minima
    )
    for note in conformers.notes:
        say(note)
    for warning in conformers.warnings:
        say(f"Warning: {warning}")
    engine = choose_oracle(conformers.info, oracle, here=scheduler is None)
    plan = Plan(conformers, protocol, engine, part, precision, keep_trajectories, strain=strain)
    return execute(calculators, plan, folder, resources)


def _resolve(text: str, out: Path, shard: Shard | None) -> EngineSpec | Absent:
    try:
        return resolve(text)
    except MissingCalculatorError as error:
        folders = [out, out / shard.folder] if shard else [out]
        if any((folder / STORE_NAME).exists() for folder in folders):
            return Absent(text, error)
        raise


def score(
    folder: Name = "runs",
    *,
    oracle: str | None = None,
    shard: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    timeout: float | None = None,
    no_cache: bool = False,
    strain: str | None = None,
) -> list[Run]:
    """Score the relaxations in a folder, without their calculators or sets, and return the runs.

    >>> runs = optbench.score("runs", workers=2)

    Args:
        folder: The `out` of a run.
        oracle, shard, workers, scheduler, timeout, no_cache: As for `run`.
        strain: As for `run`. By default, what each run was begun with.
    """
    resources = Resources.among(locals())
    part = parse_shard(shard) if shard else None
    runs: dict[tuple[str, Shard | None], Run] = {}
    for place in store_folders(Path(folder)):
        with Store(place) as store:
            ledgers = [Ledger(store, run_id) for run_id in store.read("run", "")]
        for ledger in ledgers:
            own = ledger.shard
            if part and own and part != own:
                continue
            had = ledger.oracle.engine if ledger.oracle else None
            engine = choose_oracle(ledger.data, oracle or had, here=resources.scheduler is None)
            conformers = tuple(ledger.conformers.values())
            data = ConformerSet(ledger.data, conformers, (), ledger.skipped, ledger.set_warnings)
            precision = None if part else ledger.entry["precision"]
            mode = strain or ledger.entry.get("strain")
            plan = Plan(data, ledger.protocol, engine, own or part, precision, strain=mode)
            job = ledger.job if part and not own else ledger.job_id  # a shard has its own store
            calculator = Calculator(job, ledger.entry["label"], tuned_on=ledger.tuned_on)
            out = place.resolve().parent if own else place
            for done in execute([calculator], plan, out, resources):
                runs[done.id, plan.shard] = done
    if not runs:
        raise InputError(f"{folder} holds nothing to score. Relax first, with `optbench run`.")
    return list(runs.values())
