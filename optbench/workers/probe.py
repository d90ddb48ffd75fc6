"""Loading an engine before any long work, to find a bad one early and to size the workers."""

from __future__ import annotations

import platform
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.metadata import version

from optbench.conformer import Floats, Geometry
from optbench.engines.base import GIB, EnergyZero, EngineSpec
from optbench.engines.devices import find_devices
from optbench.engines.registry import traits
from optbench.version import VERSION
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import engine_for, loading

SAME_FORCES = 1e-4  # eV/Å; above float32 rounding on another CPU


@dataclass(frozen=True, eq=False)
class Probe:
    """What an engine says of itself once it is loaded."""

    batch_atoms: int
    memory_bytes: int
    versions: dict[str, str]
    energy_zero: EnergyZero = "own"
    devices: tuple[str, ...] = ("cpu",)
    # A plug-in's forces on a water molecule. They tell when weights that it loads have changed.
    witness: Floats | None = None
    witness_tolerance: float = SAME_FORCES


def fit_pool(pool: Pool, spec: EngineSpec, sample: Geometry, device: str = "cpu") -> Probe:
    """Load an engine, and share the machine out for molecules like the sample."""
    timeout = traits(spec.engine).timeout
    devices = ("cpu",) if device == "cpu" else call(pool, Job(_devices, (spec, device), timeout))[0]
    pool.resize(GIB // 2, devices)
    probe: Probe = call(pool, Job(_probe, (spec, sample, devices), timeout))[0]
    pool.resize(probe.memory_bytes, devices)
    return probe


def typical(geometries: Sequence[Geometry]) -> Geometry:
    """Return the geometry to size workers for. The few larger ones take a slower path."""
    by_size = sorted(geometries, key=lambda g: len(g) + 2 * int((g.numbers > 1).sum()))
    return by_size[int(0.9 * len(by_size))]


def _devices(spec: EngineSpec, device: str) -> Iterator[tuple[str, ...]]:
    with loading():
        devices = find_devices(device, spec)
    yield devices


def _probe(spec: EngineSpec, sample: Geometry, devices: tuple[str, ...]) -> Iterator[Probe]:
    engine = engine_for(spec)
    versions = engine.versions() | {"optbench": VERSION, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("ase", "numpy", "rdkit")}
    memory = engine.memory_bytes(sample)
    yield Probe(engine.batch_atoms, memory, versions, engine.energy_zero, devices)
