"""The preflight of a live model, which runs in the caller's process."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

from optbench.conformer import Geometry
from optbench.engines import cuda
from optbench.engines.base import EngineSpec, Traits
from optbench.engines.force_check import distorted
from optbench.errors import InputError
from optbench.log import Log
from optbench.notices import notice
from optbench.progress import tell
from optbench.records import Protocol
from optbench.runs.plan import Plan
from optbench.runs.preflight import (
    MOST_FORCE_TESTS,
    Preflight,
    check_forces,
    check_optimizers,
    isolated,
)
from optbench.store.identity import Evidence
from optbench.workers.in_process import InProcessPool
from optbench.workers.probe import probe_engine, sizing_geometry, warn_of_tf32
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.stage import call

LIVE_MEMORY = (
    "Its forces change when the atoms are renumbered, so it remembers an earlier "
    "molecule or is not permutation-invariant. Give a function that makes a new calculator, or "
    "else file.py:factory, which can be given a new process for each molecule."
)
_USED = (
    "It remembers a molecule through reset() and has been used, so its forces may be those of "
    "that molecule. Give a function that makes a new calculator."
)


def live_preflight(
    resources: Resources, spec: EngineSpec, protocol: Protocol, plan: Plan, log: Log
) -> Preflight:
    """Test a live model and its optimizer. It is never resumed, so it needs no fingerprints."""
    if plan.shard:
        raise InputError(
            f"{spec.name} is a Python object, so nothing can show that its shards are of one "
            "model. Drop `shard`, or save the model and give it as file.py:factory."
        )
    unused = {
        "device": resources.device != "auto" and not spec.live.takes_device,
        "timeout": resources.timeout is not None,
    }
    tell(*(notice("live-keyword", case=key, label=spec.name) for key in unused if unused[key]))
    conformers, pool = plan.data.conformers, InProcessPool(resources, spec.live)
    starts = list({conformer.molecule: conformer.start for conformer in conformers}.values())
    with spec.live.in_use(resources.device):
        (probe,) = call(pool, Job(probe_engine, (spec, sizing_geometry(starts)), Traits.timeout), 1)
        check_optimizers(pool, [protocol])
        trials = (isolated(pool, spec, start) for start in _asymmetric(starts))
        found = next(filter(None, trials), None)
        spec = replace(spec, renewal=found.renewal if found else "factory")
        problem = check_forces(pool, spec, conformers, log)
        remembers = found is not None and not found.forgets
        is_stale = remembers and spec.live.was_used
        batch_atoms = probe.batch_atoms if spec.renewal == "reset" else 0
        probe = replace(probe, batch_atoms=batch_atoms, devices=(spec.live.device,))
        if "cuda" in spec.live.device:
            probe.versions["tf32"] = cuda.tf32_state()
            probe.versions["gpu"] = cuda.gpu_name(spec.live.device)
            warn_of_tf32(spec, probe)
    if spec.renewal == "process":  # the nearest to that is a new one from its factory
        spec, problem = replace(spec, renewal="factory"), problem or LIVE_MEMORY
    elif is_stale:
        problem = problem or _USED
    elif remembers and not spec.live.is_factory:
        tell(notice("live-remembers", label=spec.name))
    return Preflight(spec, probe, Evidence(), problem)


def _asymmetric(starts: Sequence[Geometry]) -> Iterator[Geometry]:
    """Return distorted starts that renumbering changes, so that a calculator's memory shows."""
    alike_first = sorted(starts, key=lambda start: len(set(start.numbers)) == len(start))
    return map(distorted, alike_first[:MOST_FORCE_TESTS])
