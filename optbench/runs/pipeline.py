"""A run from end to end: relax, then score, storing each result as it arrives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from optbench.engines.base import EngineSpec
from optbench.errors import InputError
from optbench.log import Log
from optbench.progress import Progress, say
from optbench.records import Outcome, Run
from optbench.relax import optimizers
from optbench.runs.desk import Desk
from optbench.runs.driver import Calculator, Plan, Workshop, drive
from optbench.runs.oracle import oracle_info
from optbench.runs.relaxing import examine
from optbench.store import catalog
from optbench.store.ledger import TERMINAL, Ledger
from optbench.store.paths import Paths
from optbench.store.shards import work_order
from optbench.store.sqlite import STORE_NAME, Store, writing
from optbench.workers.resources import Resources


@dataclass(frozen=True)
class Absent:
    """A calculator that is not on this machine, but whose relaxations may be in the store."""

    text: str
    error: InputError


def execute(
    calculators: Sequence[EngineSpec | Absent | Calculator],
    plan: Plan,
    out: Path,
    resources: Resources,
) -> list[Run]:
    """Run calculators one after another, once all of them are known to load."""
    _check_precision(plan)
    folder = out / plan.shard.folder if plan.shard else out
    with writing(folder) as store, Workshop(resources, plan.oracle) as workshop:
        if plan.shard and (out / STORE_NAME).exists():
            with Store(out) as parent:
                catalog.adopt(store, parent, _keys(plan))
        found = [_identify(given, plan, out, store, workshop) for given in calculators]
        distinct = {calculator.job_id: calculator for calculator in found}.values()
        return [_run(calculator, plan, store, workshop) for calculator in distinct]


def _check_precision(plan: Plan) -> None:
    if plan.precision is None:
        return
    if plan.oracle is None or plan.shard:
        raise InputError("--precision stops the scoring early: drop --oracle none and --shard.")
    if any(conformer.optimal_energy is None for conformer in plan.data.conformers):
        raise InputError(
            "--precision needs pct_success, and so E_opt for every conformer. Drop it, or compute "
            "references with `optbench dataset build`."
        )


def _keys(plan: Plan) -> list[str]:
    return work_order((conformer.id for conformer in plan.data.conformers), plan.shard)


def _identify(
    given: EngineSpec | Absent | Calculator, plan: Plan, out: Path, store: Store, workshop: Workshop
) -> Calculator:
    if isinstance(given, Calculator):
        return given
    if isinstance(given, Absent):
        return _stand_in(given, plan, out, store)
    protocol = optimizers.checked(plan.protocol)
    probe = examine(workshop.local, given, protocol, plan.data)
    job_id = catalog.enter_job(store, given, probe, plan.data.info, protocol)
    return Calculator(job_id, {"name": given.name, "spec": given.text}, given, probe)


def _stand_in(absent: Absent, plan: Plan, out: Path, store: Store) -> Calculator:
    """Return the newest stored job that needs nothing more from an absent calculator."""
    protocol = optimizers.checked(plan.protocol)
    jobs = catalog.find_jobs(store, absent.text, plan.data.info, protocol)
    for job_id, name in reversed(jobs.items()):
        if plan.oracle and store.read("relaxation", job_id).keys() >= set(_keys(plan)):
            say(f"{absent.text} is not on this machine: scoring its relaxations stored in {out}.")
            return Calculator(job_id, {"name": name, "spec": absent.text})
    raise absent.error


def _run(calculator: Calculator, plan: Plan, store: Store, workshop: Workshop) -> Run:
    oracle = oracle_info(plan.oracle, plan.data.info.level) if plan.oracle else None
    ledger = catalog.enter_run(
        store, calculator.job_id, calculator.label, plan.data, oracle, plan.shard
    )
    log = Log(store.path.parent)
    log.write(f"Run {ledger.run_id}: {ledger.calculator.spec} on {plan.data.info.name}")
    keys = _keys(plan)
    try:
        with Paths(store.path.parent) as paths, Progress() as progress:
            desk = Desk(ledger, paths, log, progress)
            drive(desk, workshop, calculator, plan, keys)
    except InputError as error:
        log.write(f"Run {ledger.run_id} stopped: {error}")
        _withdraw(ledger)
        raise
    return _as_asked(ledger.run(), plan, set(keys))


def _withdraw(ledger: Ledger) -> None:
    """Take back what a refused command entered, so that reports show no run that never began."""
    if not ledger.relaxations:
        ledger.store.remove("run", "", ledger.run_id)
        ledger.store.commit()
    elif not ledger.scores[TERMINAL]:
        ledger.update_entry(oracle=None)


def _as_asked(run: Run, plan: Plan, keys: set[str]) -> Run:
    """Return the part of a run that the command was about, so that `complete` speaks of that."""
    run = replace(run, outcomes=tuple(o for o in run.outcomes if o.conformer.id in keys))
    if plan.oracle is None and run.oracle is not None and not run.complete:
        relaxed = (Outcome(o.conformer, o.relaxation, fault=o.fault) for o in run.outcomes)
        return replace(run, oracle=None, outcomes=tuple(relaxed))
    return run
