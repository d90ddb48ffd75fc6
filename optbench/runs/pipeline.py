"""A run from end to end: each task's stages in order, with each result stored as it arrives."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from optbench.engines.base import EngineSpec
from optbench.engines.options import spelled
from optbench.engines.registry import at_level, traits
from optbench.errors import InputError
from optbench.files import digest
from optbench.geomopt import optimizers
from optbench.log import Log
from optbench.notices import notice
from optbench.progress import Progress, tell
from optbench.records import Run
from optbench.runs import sampling
from optbench.runs.calculators import AbsentCalculator, Calculator
from optbench.runs.forecast import Forecast, announce_calculator
from optbench.runs.live_preflight import live_preflight
from optbench.runs.oracle import oracle_info
from optbench.runs.placement import placed
from optbench.runs.plan import Plan, RunContext
from optbench.runs.pools import WorkerPools
from optbench.runs.preflight import preflight, tuned_on
from optbench.store import catalog
from optbench.store.paths import Paths
from optbench.store.run_store import RunStore
from optbench.store.shards import work_order
from optbench.store.sqlite import STORE_NAME, Store, writing
from optbench.workers.probe import sizing_geometry
from optbench.workers.resources import Resources

GivenCalculator = EngineSpec | AbsentCalculator | Calculator


def execute(
    calculators: Sequence[GivenCalculator],
    plan: Plan,
    out: Path,
    resources: Resources,
    borrowed: WorkerPools | None = None,
    *,
    repeats: int = 0,
) -> list[Run]:
    """Run calculators one after another, once all of them are known to load.

    `repeats` is how often the command will go on to run them under other protocols.
    """
    plan.check()
    folder = out / plan.shard.folder if plan.shard else out
    with writing(folder) as store, contextlib.ExitStack() as stack:
        pools = borrowed or stack.enter_context(WorkerPools(resources, plan.oracle))
        oracle = None
        if plan.oracle:
            oracle = oracle_info(plan.oracle, plan.data.info.level, pools.cluster or pools.local)
        found = [_identify(given, plan, out, store, pools) for given in calculators]
        jobs: dict[str, Calculator] = {}
        for calculator in found:
            kept = jobs.setdefault(_job_id(calculator, plan, store), calculator)
            if kept.label != calculator.label:
                first, second = kept.label["spec"], calculator.label["spec"]
                tell(notice("same-calculator", first=first, second=second))
        for job_id, calculator in jobs.items():
            _announce_if_dft(calculator, job_id, plan, store, pools)
        runs, forecast = [], Forecast(list(jobs), repeats * len(jobs))
        for job_id, calculator in jobs.items():
            run_id = catalog.enter_run(
                store, job_id, calculator.label, plan.task.name, plan.data, oracle, plan.shard
            )
            run = RunStore(store, run_id, lambda _: plan.tasks, plan.data.conformers)
            if calculator.tuned_on:
                run.update_entry(tuned_on=list(calculator.tuned_on))
            if plan.shard and (out / STORE_NAME).exists():
                with Store(out) as parent:
                    catalog.adopt(run, parent, plan.data)
            runs.append(_run(calculator, plan, run, pools, forecast))
        return runs


def _identify(
    given: GivenCalculator, plan: Plan, out: Path, store: Store, pools: WorkerPools
) -> Calculator:
    """Load a calculator, test it, and describe its job."""
    if isinstance(given, Calculator):
        return given
    if isinstance(given, AbsentCalculator):
        return _stored_job(given, plan, out, store)
    given, protocol = at_level(given, plan.data.info.level), optimizers.checked(plan.protocol)
    log = Log(store.path.parent)
    if given.live:
        found = live_preflight(pools.resources, given, protocol, plan, log)
    else:
        outside = traits(given.engine).outside_code or optimizers.is_outside(protocol)
        pool = pools.restart_local() if outside else pools.local
        found = preflight(pool, given, protocol, plan, log)
    job = catalog.describe_job(given, found.evidence, plan.data.info, protocol)
    if plan.task.scores_total_energies:
        job["hash"] = digest([job["hash"], given.energy_zero, given.level])
    job["force_problem"] = found.force_problem
    if found.force_problem:
        tell(notice("wrong-forces", label=given.name, problem=found.force_problem, advice=""))
    label = {"name": given.name, "spec": spelled(given.text, given.options), "level": given.level}
    seen = tuned_on(given)
    ids = tuple(conformer.id for conformer in plan.data.conformers if seen(conformer.start))
    if ids:
        tell(notice("tuned-on-test-molecules", label=given.name, ids=ids))
    probe = found.probe
    if pools.cluster and not given.live:
        sample = sizing_geometry([conformer.start for conformer in plan.data.conformers])
        probe = placed(pools.cluster, found.spec, protocol, sample, probe)
    return Calculator(job, label, found.spec, probe, ids)


def _stored_job(absent: AbsentCalculator, plan: Plan, out: Path, store: Store) -> Calculator:
    """Return the newest stored job that needs nothing more from an absent calculator."""
    protocol, kind = optimizers.checked(plan.protocol), plan.tasks[0].calculator_results
    if plan.oracle is None or kind is None:
        raise absent.error
    keys = set(work_order((conformer.id for conformer in plan.data.conformers), plan.shard))
    for folder in dict.fromkeys([store.path.parent, out]):
        if not (folder / STORE_NAME).exists():
            continue
        with Store(folder) as stored:
            for job_id, job in catalog.jobs_of(stored, absent.text, plan.data, protocol):
                if stored.keys(kind, job_id) >= keys:
                    tell(notice("calculator-absent", spec=absent.text, kind=kind, folder=out))
                    return Calculator(job, {"name": job["calculator"]["name"], "spec": absent.text})
    raise absent.error


def _job_id(calculator: Calculator, plan: Plan, store: Store) -> str:
    job = calculator.job
    return job if isinstance(job, str) else catalog.enter_job(store, job, plan.data)


def _announce_if_dft(
    calculator: Calculator, job_id: str, plan: Plan, store: Store, pools: WorkerPools
) -> None:
    """Announce a DFT calculator's cost, and refuse a molecule that is too large to compute."""
    spec, probe, first = calculator.spec, calculator.probe, plan.tasks[0]
    if spec is None or probe is None or not traits(spec.engine).expensive_forces:
        return
    starts = {conformer.id: conformer.start for conformer in plan.data.conformers}
    done = store.keys(first.calculator_results or first.name, job_id)
    if left := {key: starts[key] for key in work_order(starts, plan.shard) if key not in done}:
        pool = pools.for_calculator(calculator, plan.protocol)
        pool.resize(probe.memory_bytes)
        announce_calculator(pool, spec, left, forces=plan.task.needs_forces(plan.data))


def _run(
    calculator: Calculator, plan: Plan, run: RunStore, pools: WorkerPools, forecast: Forecast
) -> Run:
    forecast.begin_run(run, may_stop_early=plan.precision is not None)
    folder = run.store.path.parent
    log = Log(folder)
    log.write(f"Run {run.run_id}: {run.calculator.spec} on {plan.data.info.name}")
    live = calculator.spec and calculator.spec.live
    in_use = live.in_use(pools.resources.device) if live else contextlib.nullcontext()
    try:
        with in_use, Paths(folder) as paths, Progress() as progress:
            _run_stages(RunContext(plan, calculator, run, paths, pools, log, progress, forecast))
    except InputError as error:
        log.write(f"Run {run.run_id} stopped: {error}")
        _withdraw(run)
        raise
    return _as_asked(run, plan)


def _run_stages(context: RunContext) -> None:
    """Run the main task until the sample is large enough, and the added tasks on that sample."""
    run, plan = context.run, context.plan
    begun = [(task, work) for task in plan.tasks if (work := task.begin(context))]
    if plan.oracle is not None:
        run.update_entry(precision=None, sample=None)
    taken: list[str] = []
    for batch in sampling.batches(run, plan):
        taken += batch
        for task, work in begun:
            if not task.is_added:
                work(batch, len(taken))
    if len(taken) < len(run.order) and sampling.successes_of(run, plan, taken) is not None:
        run.update_entry(precision=plan.precision, sample=len(taken))
    for task, work in begun:
        if task.is_added:
            work(taken, len(taken))


def _withdraw(run: RunStore) -> None:
    """Take back what a refused command entered, so that reports show no run that never began."""
    first, *_ = stages = run.stages()
    if not first.is_begun:
        run.store.remove("run", "", run.run_id)
        run.store.commit()
    elif not any(results.needs_oracle and results.is_begun for results in stages):
        run.update_entry(oracle=None)


def _as_asked(stored: RunStore, plan: Plan) -> Run:
    """Restrict the run to the requested shard and tasks."""
    keys = set(stored.order)

    def own_part(run: Run) -> Run:
        return replace(run, outcomes=tuple(o for o in run.outcomes if o.conformer.id in keys))

    run = own_part(stored.run())
    if plan.oracle is None and not replace(run, precision=None).complete:
        run = own_part(stored.run(with_oracle=False))
    if plan.shard and plan.task.needs_whole_set:
        run = replace(run, doubts=(*run.doubts, notice("one-shard")))
    return run
