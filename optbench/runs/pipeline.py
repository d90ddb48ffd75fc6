"""A run from end to end: relax, then score, storing each result as it arrives."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from optbench.datasets.set_warnings import check_totals
from optbench.engines.base import EngineSpec
from optbench.engines.registry import at_level, traits
from optbench.errors import InputError
from optbench.log import Log
from optbench.progress import Progress, say
from optbench.records import STRAIN_MODES, Run
from optbench.relax import optimizers
from optbench.runs.desk import Desk
from optbench.runs.driver import Calculator, Plan, Workshop, drive
from optbench.runs.examining import examine
from optbench.runs.leakage import flattery, tuned_on
from optbench.runs.oracle import oracle_info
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
    borrowed: Workshop | None = None,
) -> list[Run]:
    """Run calculators one after another, once all of them are known to load."""
    _check_precision(plan)
    _check_strain(plan)
    if plan.oracle is not None:
        check_totals(plan.data.warnings)
    folder = out / plan.shard.folder if plan.shard else out
    with writing(folder) as store, contextlib.ExitStack() as stack:
        workshop = borrowed or stack.enter_context(Workshop(resources, plan.oracle))
        oracle = None
        if plan.oracle:
            pool = workshop.cluster or workshop.local
            oracle = oracle_info(plan.oracle, plan.data.info.level, pool)
        found = [_identify(given, plan, out, store, workshop) for given in calculators]
        jobs = {_job_id(calculator, plan, store): calculator for calculator in found}
        runs = []
        for job_id, calculator in jobs.items():
            label = calculator.label
            ledger = catalog.enter_run(store, job_id, label, plan.data, oracle, plan.shard)
            if calculator.tuned_on:
                ledger.update_entry(tuned_on=list(calculator.tuned_on))
            if plan.shard and (out / STORE_NAME).exists():
                with Store(out) as parent:
                    catalog.adopt(ledger, parent, plan.data)
            runs.append(_run(calculator, plan, ledger, workshop))
        return runs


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


def _check_strain(plan: Plan) -> None:
    if plan.strain not in (None, *STRAIN_MODES):
        raise InputError(f"`strain` is {' or '.join(STRAIN_MODES)}, not {plan.strain!r}.")
    if plan.strain and plan.oracle is None:
        raise InputError(
            "--strain needs an oracle's gradients: drop --oracle none, or add the strain later "
            "with `optbench score --strain`."
        )


def _identify(
    given: EngineSpec | Absent | Calculator, plan: Plan, out: Path, store: Store, workshop: Workshop
) -> Calculator:
    if isinstance(given, Calculator):
        return given
    if isinstance(given, Absent):
        return _stand_in(given, plan, out, store)
    given, protocol = at_level(given, plan.data.info.level), optimizers.checked(plan.protocol)
    outside = traits(given.engine).outside_code or optimizers.is_outside(protocol)
    pool = workshop.unused() if outside else workshop.local
    found = examine(pool, given, protocol, plan.data.conformers, Log(store.path.parent))
    job = catalog.describe_job(given, found.evidence, plan.data.info, protocol)
    job["force_problem"] = found.force_problem
    if found.force_problem:
        say(f"Warning: {given.name}: {found.force_problem}")
    label = {"name": given.name, "spec": given.text, "level": given.level}
    seen = tuned_on(given)
    ids = tuple(conformer.id for conformer in plan.data.conformers if seen(conformer.start))
    if ids:
        say(f"Warning: {flattery(given.name, ids)}")
    return Calculator(job, label, found.spec, found.probe, ids)


def _stand_in(absent: Absent, plan: Plan, out: Path, store: Store) -> Calculator:
    """Return the newest stored job that needs nothing more from an absent calculator."""
    protocol = optimizers.checked(plan.protocol)
    keys = work_order((conformer.id for conformer in plan.data.conformers), plan.shard)
    for folder in dict.fromkeys([store.path.parent, out]) if plan.oracle else ():
        if (folder / STORE_NAME).exists():
            with Store(folder) as stored:
                for job in catalog.relaxed_jobs(stored, absent.text, plan.data, protocol, keys):
                    say(f"{absent.text} is not on this machine: scoring its relaxations in {out}.")
                    return Calculator(job, {"name": job["calculator"]["name"], "spec": absent.text})
    raise absent.error


def _job_id(calculator: Calculator, plan: Plan, store: Store) -> str:
    job = calculator.job
    return job if isinstance(job, str) else catalog.enter_job(store, job, plan.data)


def _run(calculator: Calculator, plan: Plan, ledger: Ledger, workshop: Workshop) -> Run:
    store = ledger.store
    log = Log(store.path.parent)
    log.write(f"Run {ledger.run_id}: {ledger.calculator.spec} on {plan.data.info.name}")
    try:
        with Paths(store.path.parent) as paths, Progress() as progress:
            desk = Desk(ledger, paths, log, progress)
            drive(desk, workshop, calculator, plan)
    except InputError as error:
        log.write(f"Run {ledger.run_id} stopped: {error}")
        _withdraw(ledger)
        raise
    return _as_asked(ledger, plan)


def _withdraw(ledger: Ledger) -> None:
    """Take back what a refused command entered, so that reports show no run that never began."""
    if not ledger.relaxations:
        ledger.store.remove("run", "", ledger.run_id)
        ledger.store.commit()
    elif not ledger.scores[TERMINAL]:
        ledger.update_entry(oracle=None)


def _as_asked(ledger: Ledger, plan: Plan) -> Run:
    """Return the part of a run that the command was about, so that `complete` speaks of that."""
    run, keys = ledger.run(), set(ledger.order)
    own = [outcome for outcome in run.outcomes if outcome.conformer.id in keys]
    if plan.oracle is None and not replace(run, outcomes=tuple(own), precision=None).complete:
        run = ledger.run(scored=False)
    if run.minima and plan.shard:
        doubt = "A shard has only some of a molecule's conformers. Take ΔΔE from `optbench report`."
        run = replace(run, doubts=(*run.doubts, doubt))
    return replace(run, outcomes=tuple(o for o in run.outcomes if o.conformer.id in keys))
