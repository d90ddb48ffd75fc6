"""`run` and `score`, from the user's words to a plan."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack

from optbench.arguments import checks_types
from optbench.conformer import ConformerSet, SetInfo
from optbench.datasets.group_keys import given_dihedrals
from optbench.datasets.keywords import spell_out
from optbench.datasets.molecule_list import data_text
from optbench.datasets.options import OWN_LEVEL, ReadKeywords, ReadOptions, SetRequest
from optbench.datasets.sources import task_on_card
from optbench.engines.live import Model, named, spec_of
from optbench.engines.options import Options, combinations, labelled, spelled, with_options
from optbench.engines.specs import MissingCalculatorError
from optbench.errors import InputError, check_positive
from optbench.files import Name, several
from optbench.geomopt import optimizers
from optbench.notices import restored
from optbench.progress import say, tell
from optbench.records import Protocol, Run, Runs
from optbench.runs.calculators import AbsentCalculator, Calculator
from optbench.runs.oracle import choose_oracle
from optbench.runs.pipeline import GivenCalculator, execute
from optbench.runs.plan import Plan
from optbench.runs.pools import WorkerPools
from optbench.runs.preflight import check_optimizers
from optbench.store.run_store import RunStore
from optbench.store.shards import Shard, parse_shard
from optbench.store.sqlite import STORE_NAME, Store
from optbench.store.stored_runs import store_folders, with_shards_joined
from optbench.tasks import registry
from optbench.tasks.base import Task
from optbench.tasks.own_levels import assign_level, by_own_level
from optbench.workers.resources import Resources

if TYPE_CHECKING:
    from ase import Atoms
    from rdkit.Chem import Mol


@checks_types
@spell_out(ReadKeywords)
def run(
    calc: Model | Sequence[Model],
    data: Name | Sequence[str | Atoms | Mol] = "demo",
    *,
    name: str | Sequence[str] | None = None,
    calc_options: Mapping[str, Any] | None = None,
    trajectories: Name | None = None,
    oracle: str | None = None,
    out: Name = "runs",
    limit: int | None = None,
    optimizer: str | Sequence[str] = Protocol.optimizer,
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
    strain: str | None = None,
    minima: bool = False,
    task: str | None = None,
    frequencies: bool = False,
    dihedral: str | Sequence[int] | Sequence[str | Sequence[int]] = (),
    escape_saddles: bool = False,
    verbose: bool = False,
    **keywords: Unpack[ReadKeywords],
) -> list[Run]:
    """Relax a set with each calculator, score it, and return the runs. It resumes.

    >>> (mmff,) = optbench.run("mmff", data="demo", limit=2)
    >>> optbench.run_metrics(mmff)["pct_div"]
    0.0

    Args:
        calc: One calculator or several: a name from `list`, a checkpoint, a TOML card,
            "module:factory", or a live model, which is an ASE calculator, an `Engine` or a function
            that returns either. A live model runs in this process, and is a new run at each call.
        data: The set of molecules: a name from `list`, a file, a folder, or a list of SMILES, ASE
            atoms or RDKit molecules.
        name: The calculator's name in reports, or a name for each of several.
        calc_options: Settings for every calculator, which a factory gets as keywords. A list of
            values gives one run for each.
        trajectories: A file of DFT trajectories, whose last frames are the reference geometries.
        oracle: The program that scores: "pyscf", "psi4" or "xtb", or "none" to relax only. By
            default, it is the one that made the set, or "none" for a set that was built as minima.
        out: The folder where results are stored.
        limit: Take only this many conformers from the start of the set.
        optimizer: One optimizer or several, each of which runs with each calculator: "LBFGS",
            "LBFGSLineSearch", "BFGS", "FIRE", "TorchLBFGS", "Sella", "geomeTRIC", "Berny" or
            "module:Class".
        optimizer_options: Further arguments for every optimizer.
        steps: Stop a relaxation after this many steps.
        fmax: Stop a relaxation once every force is below this, in eV/Å.
        score_at: Score the geometries at these steps too.
        keep_trajectories: Store every step, for `export`.
        precision: Stop once pct_success is known to within this many points.
        shard: "K/N" does only part K of N, as one job of a job array.
        device: Where networks run: "auto", "cpu", "mps", "cuda:N", or several as "cuda:0,cuda:1".
        workers: The number of single-threaded workers. By default, cores and memory decide.
        scheduler: A Dask cluster's address or scheduler file, or a queue config.
        batch_atoms: The number of atoms in a network's batch.
        timeout: The longest wait for one energy or force call, in seconds.
        no_cache: Neither read nor write the cache of DFT results.
        strain: "estimate" or "relax" also finds how far each terminal geometry lies above its own
            DFT minimum.
        minima: This is short for `task="minima"`.
        task: "relaxation" relaxes strained starts, "minima" measures the drift from DFT minima,
            "energies" compares relative energies at fixed geometries, "torsions" relaxes scans
            with their dihedral held, and "accuracy" compares energies and forces with the set's
            labels. By default, it is the task on the set's card, or else "relaxation".
        frequencies: Also compute the calculator's frequencies at each terminal geometry, which tell
            a minimum from a saddle point.
        dihedral: The four atoms of the scanned dihedral, counted from 0, as in "0 1 2 3", for scans
            that state none. Give several to hold them all.
        escape_saddles: With the task "torsions" or "minima", relax again from below whenever a
            relaxation stops on a saddle point.
        verbose: Also tell the details of how the set was read.
        reading: The keywords that say how to read the set, as one `ReadOptions`.
    """
    own_levels = str(keywords.get("level")).strip().lower() == OWN_LEVEL
    reading = (reading or ReadOptions()).with_flags(
        keywords | {"level": None} if own_levels else keywords
    )
    resources = Resources(
        device=device,
        workers=workers,
        scheduler=scheduler,
        batch_atoms=batch_atoms,
        timeout=timeout,
        use_cache=not no_cache,
    )
    check_positive(limit=limit, precision=precision)
    text = data_text(data)
    options = dict(optimizer_options or {})
    if escape_saddles:
        options[optimizers.ESCAPE_SADDLES] = True
    protocols = _protocols(optimizer, Protocol("", steps, fmax, options, tuple(score_at)))
    part, folder = parse_shard(shard) if shard else None, Path(out)
    stores = [folder, folder / part.folder] if part else [folder]
    calculators = calculators_of(calc, name, calc_options, stores)
    main = _main_task(text, task, minima)
    if optimizers.ESCAPE_SADDLES in options and not main.escapes_saddles:
        raise InputError(
            "--escape-saddles mends relaxed scans and minima. Drop it, or use --task torsions or "
            "--task minima."
        )
    if options.get(optimizers.ESCAPE_SADDLES) and not steps:
        raise InputError("With --steps 0, nothing moves. Drop it, or drop --escape-saddles.")
    if options.get(optimizers.ESCAPE_SADDLES) and score_at:
        raise InputError("--escape-saddles joins several relaxations. Drop it, or drop --score-at.")
    if len(protocols) > 1 and not main.uses_optimizer:
        raise InputError(f"--task {main.name} relaxes nothing. Drop --optimizer.")
    if (dihedrals := given_dihedrals(dihedral)) and not main.takes_dihedrals:
        raise InputError(
            "--dihedral names the atoms of a torsion scan. Drop it, or use --task torsions or "
            "--task energies."
        )
    if trajectories and not main.uses_oracle:
        raise InputError(f"--task {main.name} takes all from --data. Drop --trajectories.")
    paths = Path(trajectories) if trajectories else None
    request = SetRequest(text, paths, limit, reading, dihedrals)
    calculators, reading = assign_level(main, calculators, reading)
    if reading != request.options and not main.takes_level(request):
        request = request._replace(options=reading)
    sets = (
        by_own_level(main, request, calculators)
        if own_levels
        else [(main.read_set(request), calculators)]
    )
    work, asked = [], oracle or main.default_oracle(request)
    for conformers, sharing in sets:
        notices = restored([*conformers.notes, *conformers.warnings])
        tell(*(each for each in notices if verbose or each.kind.severity != "detail"))
        plan = Plan(
            conformers,
            protocols[0],
            _oracle_of(main, conformers.info, asked, here=scheduler is None),
            registry.possible_tasks(main.name),
            added={"strain": strain, "frequencies": frequencies},
            shard=part,
            precision=precision,
            keep_paths=keep_trajectories,
        )
        plan.check()
        work.append((sharing, plan))
    runs = Runs()
    for sharing, plan in work:
        if own_levels:
            say(f"At {plan.data.info.level}:")
        runs += _with_each_optimizer(sharing, plan, protocols, folder, resources)
    return runs


def _with_each_optimizer(
    calculators: Sequence[GivenCalculator],
    plan: Plan,
    protocols: Sequence[Protocol],
    folder: Path,
    resources: Resources,
) -> list[Run]:
    """Run the calculators under each protocol, once all of the optimizers are known to load."""
    if len(protocols) == 1:
        return execute(calculators, plan, folder, resources)
    with WorkerPools(resources, plan.oracle) as pools:
        check_optimizers(pools.local, protocols)
        runs = []
        for done, protocol in enumerate(protocols, 1):
            say(f"With the optimizer {protocol.optimizer}:")
            own, left = replace(plan, protocol=protocol), len(protocols) - done
            runs += execute(calculators, own, folder, resources, pools, repeats=left)
        return runs


def _protocols(optimizer: str | Sequence[str], shared: Protocol) -> list[Protocol]:
    """Return a protocol for each optimizer. An optimizer that is named twice counts once."""
    names = several(optimizer, "optimizer")
    checked = [optimizers.checked(replace(shared, optimizer=name)) for name in names]
    if not checked:
        raise InputError(f"Give at least one optimizer: {', '.join(optimizers.OPTIMIZERS)}.")
    return list({protocol.optimizer: protocol for protocol in checked}.values())


def _main_task(data: str, task: str | None, minima: bool) -> Task:
    """Return the task that the flags name, or else the set's card, or else the first."""
    name = task or ("minima" if minima else task_on_card(data) or registry.all_tasks()[0].name)
    main = registry.main_task(name)
    if minima and main.name != "minima":
        raise InputError(f"--minima is short for --task minima. Drop it, or drop --task {task}.")
    return main


def _oracle_of(task: Task, data: SetInfo, asked: str | None, *, here: bool) -> str | None:
    """Return the engine that scores a set, if its main task has an oracle."""
    if task.uses_oracle:
        return choose_oracle(data, asked, here=here)
    if asked not in (None, "none"):
        raise InputError(
            f"--task {task.name} compares with the set's own energies, and has no oracle. Drop "
            f"--oracle, or benchmark that program with --calc {asked}."
        )
    return None


def calculators_of(
    calc: Any, name: Any, options: Options | None, folders: Sequence[Path] = ()
) -> list[GivenCalculator]:
    """Return each calculator with each combination of the options' values.

    A calculator that is not installed is an error, unless one of `folders` may hold its results.
    """
    is_one = isinstance(calc, str | Mapping) or callable(calc) or hasattr(calc, "get_forces")
    if not (given := [calc] if is_one or not isinstance(calc, Iterable) else list(calc)):
        raise InputError("Give at least one calculator; `optbench list` shows them.")
    choices, found = combinations(options), list[GivenCalculator]()
    varied = [key for key in choices[0] if any(c[key] != choices[0][key] for c in choices)]
    for each, own_name in zip(given, _names(name, len(given)), strict=True):
        try:
            spec = spec_of(each)
        except MissingCalculatorError as error:
            if own_name or not any((folder / STORE_NAME).exists() for folder in folders):
                raise
            found += [AbsentCalculator(spelled(os.fspath(each), c), error) for c in choices]
            continue
        spec = spec if own_name is None else named(spec, own_name)
        for choice in choices:
            chosen = with_options(spec, choice)
            if own_name:
                chosen = replace(chosen, name=labelled(own_name, {k: choice[k] for k in varied}))
            found.append(chosen)
    return found


def _names(given: Any, count: int) -> Sequence[str | None]:
    if given is None:
        return [None] * count
    names = given if isinstance(given, list | tuple) else [given]
    if len(names) != count:
        raise InputError(f"Give `name` as many names as there are calculators, which is {count}.")
    return names


@checks_types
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

    The shards of one run are returned joined.

    >>> runs = optbench.score("runs", workers=2)

    Args:
        folder: The `out` of a run.
        oracle, shard, workers, scheduler, timeout, no_cache: As for `run`.
        strain: As for `run`. By default, what each run was begun with.
    """
    resources = Resources(
        device="cpu", workers=workers, scheduler=scheduler, timeout=timeout, use_cache=not no_cache
    )
    part = parse_shard(shard) if shard else None
    runs: dict[tuple[Path, str], Run] = {}
    for place in store_folders(Path(folder)):
        with Store(place) as store:
            found = [RunStore(store, id, registry.possible_tasks) for id in store.read("run", "")]
        for stored in found:
            if part and stored.shard and part != stored.shard:
                continue
            had = stored.oracle.engine if stored.oracle else None
            main = registry.main_task(stored.task)
            engine = _oracle_of(main, stored.data, oracle or had, here=scheduler is None)
            plan = _plan_to_finish(stored, engine, part, {"strain": strain})
            job = stored.job if part and not stored.shard else stored.job_id  # a shard's is new
            calculator = Calculator(job, stored.entry["label"], tuned_on=stored.tuned_on)
            out = place.resolve().parent if stored.shard else place
            written = out / plan.shard.folder if plan.shard else out
            for done in execute([calculator], plan, out, resources):
                runs[written.resolve(), done.id] = done
    if not runs:
        raise InputError(f"{folder} holds nothing to score. Relax first, with `optbench run`.")
    if len({place for place, _ in runs}) == 1:
        return Runs(runs.values())
    return Runs(with_shards_joined(Path(folder), runs, registry.possible_tasks))


def _plan_to_finish(
    stored: RunStore, oracle: str | None, shard: Shard | None, added: Mapping[str, Any]
) -> Plan:
    """Return the plan of a stored run. An added task keeps its option if none is given."""
    conformers, tasks = tuple(stored.conformers.values()), registry.possible_tasks(stored.task)
    return Plan(
        ConformerSet(stored.data, conformers, (), stored.skipped, stored.set_warnings),
        stored.protocol,
        oracle,
        tasks,
        added={t.name: added.get(t.name) or stored.entry.get(t.name) for t in tasks if t.is_added},
        shard=stored.shard or shard,
        precision=None if shard else stored.entry["precision"],
    )
