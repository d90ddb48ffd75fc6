"""Loading an engine before any long work, to find its faults early and to size the workers."""

from __future__ import annotations

import contextlib
import platform
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from typing import Any

from optbench.conformer import Geometry
from optbench.engines import cuda, interpreter
from optbench.engines.base import GIB, EnergyZero, EngineSpec, Failure, Hardware
from optbench.engines.devices import find_devices, selects_own_device, wanted_device
from optbench.engines.registry import traits
from optbench.errors import InputError, OptbenchError
from optbench.machine import processor_name
from optbench.notices import notice
from optbench.progress import tell
from optbench.version import VERSION
from optbench.workers.agreement import Answers, disagreement, trial_results
from optbench.workers.gpu_wait import MOST_WORKERS, Workload, measure_wait, workers_to_fill
from optbench.workers.pool import Pool
from optbench.workers.resources import most_workers_per_gpu
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import engine_for, hardware, loading


@dataclass(frozen=True, eq=False)
class Probe:
    """What a loaded engine reports: its batch size, memory need, versions and energy zero."""

    batch_atoms: int
    memory_bytes: int
    versions: dict[str, str]
    energy_zero: EnergyZero = "own"
    devices: tuple[str, ...] = ("cpu",)  # or each worker's GPU
    on_cluster: bool = False  # if so, `devices` has an entry for each worker of one GPU
    workload: Workload = field(default_factory=Workload)  # for which the workers were sized
    processor: str = field(default_factory=processor_name)  # of the worker's machine


def fit_pool(
    pool: Pool,
    spec: EngineSpec,
    sample: Geometry,
    device: str = "cpu",
    workload: Workload | None = None,
) -> Probe:
    """Load an engine, choose its devices, and size the pool for molecules like the sample."""
    timeout, device = traits(spec.engine).timeout, wanted_device(device, spec)
    probe, gpu_error, workload = None, None, workload or Workload()
    may_use_gpu = traits(spec.engine).outside_code or traits(spec.engine).uses_device(spec)
    if device != "cpu" and (may_use_gpu or device != "auto"):
        pool.resize(GIB // 2, ())
        devices, trial_only = call(pool, Job(_find_devices, (spec, device), timeout))[0]
        try:
            if devices != ("cpu",):
                probe = _fit_gpus(pool, spec, sample, devices, trial_only, workload)
        except OptbenchError as error:
            if device != "auto":
                raise
            gpu_error = error
    if probe is None:
        pool.resize(GIB // 2)
        try:
            probe = call(pool, Job(probe_engine, (spec, sample), timeout))[0]
        except OptbenchError as error:
            raise gpu_error or error from None
        if gpu_error:
            tell(notice("gpu-failed", name=spec.name, error=gpu_error))
    pool.resize(probe.memory_bytes, probe.devices)
    return replace(probe, workload=workload)


def _fit_gpus(
    pool: Pool,
    spec: EngineSpec,
    sample: Geometry,
    gpus: tuple[str, ...],
    trial_only: bool,
    workload: Workload,
) -> Probe | None:
    """Try the engine on each GPU, and decide how many workers each GPU gets.

    With `trial_only`, the user asked for no GPU: return None if the engine does not use one.
    """
    timeout = traits(spec.engine).timeout
    answers, probes, capacities = {}, [], []
    for gpu in gpus:
        pool.resize(GIB // 2, (gpu,))
        job = Job(_try_gpu, (spec, sample), timeout)
        *answers[gpu], (probe, used, capacity) = call(pool, job)
        if trial_only and not used:
            tell(notice("gpu-unused", case="auto", name=spec.name, gpu=gpu))
            return None
        if not used and traits(spec.engine).outside_code:
            tell(notice("gpu-unused", case="asked", name=spec.name, gpu=gpu))
        probes.append(probe)
        capacities.append(capacity)

    probe = min(probes, key=lambda one: one.batch_atoms)
    asked = pool.resources.workers
    most = asked or most_workers_per_gpu(len(gpus), probe.memory_bytes)
    count = min([most, *filter(None, capacities)])
    if not asked:
        count = _useful_workers(pool, spec, sample, probe, workload.share(len(gpus)), count)
    _compare_with_cpu(pool, spec, sample, answers)
    warn_of_tf32(spec, probe)
    if asked and count < asked:
        tell(notice("gpu-full", count=count, asked=asked, name=spec.name))
    batch_atoms = Hardware(sharers=count).batch_share(probe.batch_atoms)
    return replace(probe, batch_atoms=batch_atoms, devices=gpus * count)


def fit_cluster_gpus(
    cluster: Pool, spec: EngineSpec, sample: Geometry, workload: Workload | None = None
) -> Probe:
    """Try the engine on one of a cluster's GPUs, and decide whether workers share a GPU."""
    job = Job(_try_gpu, (spec, sample), traits(spec.engine).timeout)
    probe: Probe
    one_each = cluster.on_gpus(1)
    *answers, (probe, _, room) = call(one_each, job, 1)
    _compare_with_cpu(cluster, spec, sample, {"the cluster's GPU": answers})
    warn_of_tf32(spec, probe)
    gpus, workload = max(1, one_each.backend.capacity()), workload or Workload()
    most = max(1, cluster.on_gpus(room or MOST_WORKERS).backend.capacity() // gpus)  # by threads
    count = _useful_workers(one_each, spec, sample, probe, workload.share(gpus), most)
    batch_atoms = Hardware(sharers=count).batch_share(probe.batch_atoms)
    return replace(probe, batch_atoms=batch_atoms, devices=("cuda",) * count, on_cluster=True)


def _useful_workers(
    pool: Pool, spec: EngineSpec, sample: Geometry, probe: Probe, workload: Workload, most: int
) -> int:
    """Return how many workers, up to `most`, keep busy the GPU that the pool's worker has.

    Starts that fit in one batch get one worker, so no timing decides how they are rounded.
    """
    batch_atoms = probe.batch_atoms and (pool.resources.batch_atoms or probe.batch_atoms)
    most = min(most, workload.batches(batch_atoms)) if batch_atoms else 1
    if most > 2:  # no wait is so long that a second worker gains nothing
        arguments = spec, sample, workload.protocol, batch_atoms
        with contextlib.suppress(OptbenchError):  # the run will meet the same, and report it
            for wait in call(pool, Job(measure_wait, arguments, traits(spec.engine).timeout), 1):
                return min(most, workers_to_fill(wait))
    return min(most, 2)


def warn_of_tf32(spec: EngineSpec, probe: Probe) -> None:
    if probe.versions.get("tf32") == "on":
        tell(notice("gpu-tf32", name=spec.name))


def _compare_with_cpu(
    pool: Pool, spec: EngineSpec, sample: Geometry, answers: Mapping[str, Answers]
) -> None:
    """Refuse a GPU whose results differ from the CPU's. Warn if there are none to compare."""
    pool.resize(GIB // 2)
    job = Job(_try_cpu, (spec, sample), traits(spec.engine).timeout)
    try:
        *on_cpu, used = call(pool, job, 1)
    except OptbenchError as error:
        tell(notice("gpu-unchecked", name=spec.name, reason=error))
        return
    if used or all(isinstance(answer, Failure) for answer in on_cpu):
        reason = "it takes the GPU regardless" if used else on_cpu[0].reason
        tell(notice("gpu-unchecked", name=spec.name, reason=reason))
    for gpu, found in answers.items():
        if fault := disagreement(found, on_cpu[: len(found)], on_cpu[len(found) :]):
            raise InputError(
                f"{spec.name} cannot be trusted on {gpu}: {fault}. Use --device cpu, or try "
                "another release of its library, or full float32 precision in place of TF32."
            )


def sizing_geometry(geometries: Sequence[Geometry]) -> Geometry:
    """Return the geometry at the 90th percentile of size, for which workers are sized.

    A heavy atom counts as three hydrogens. The few larger geometries take a slower path.
    """
    by_size = sorted(geometries, key=lambda g: len(g) + 2 * int((g.numbers > 1).sum()))
    return by_size[int(0.9 * len(by_size))]


def _find_devices(spec: EngineSpec, device: str) -> Iterator[tuple[tuple[str, ...], bool]]:
    """Yield the devices, and whether the engine must be run to see if it uses a GPU."""
    with loading():
        found = find_devices(device, spec), device == "auto" and selects_own_device(spec)
    yield found


def _try_gpu(spec: EngineSpec, sample: Geometry) -> Iterator[Any]:
    (probe,) = probe_engine(spec, sample)
    yield from trial_results(spec, sample)
    used, room, tf32 = interpreter.gpu_state(spec)  # a library may turn TF32 on at its first call
    if used and hardware().device == "cuda":
        probe.versions["tf32"] = tf32 if traits(spec.engine).outside_code else "off"
        probe.versions["gpu"] = cuda.gpu_name()
    yield probe, used, room


def _try_cpu(spec: EngineSpec, sample: Geometry) -> Iterator[Any]:
    for _ in range(2):
        yield from trial_results(spec, sample)
    yield interpreter.gpu_state(spec)[0]


def probe_engine(spec: EngineSpec, sample: Geometry) -> Iterator[Probe]:
    engine = engine_for(spec)
    versions = engine.versions() | {"optbench": VERSION, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("ase", "numpy", "rdkit")}
    memory = engine.memory_bytes(sample)
    yield Probe(engine.batch_atoms, memory, versions, engine.energy_zero)
