"""The jobs of a run, as workers see them: plain data in, plain data out."""

from __future__ import annotations

import platform
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import Conformer, Floats, Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.devices import find_devices
from optbench.records import Protocol
from optbench.relax import optimizers
from optbench.version import VERSION
from optbench.workers.worker import engine_for, loading

if TYPE_CHECKING:
    from optbench.relax.batch import Relaxed

_WATER = Geometry(np.array([8, 1, 1]), np.array([[0, 0, 0], [1.02, 0, 0], [-0.3, 0.88, 0.1]]))
_SAME_FORCES = 1e-4  # eV/Å; above float32 rounding on another CPU


@dataclass(frozen=True, eq=False)
class Probe:
    """What an engine says of itself once it is loaded."""

    batch_atoms: int
    memory_bytes: int
    versions: dict[str, str]
    # A plug-in's forces on a water molecule. They tell when weights that it loads have changed.
    witness: Floats | None = None
    witness_tolerance: float = _SAME_FORCES


def prepare(spec: EngineSpec, protocol: Protocol, device: str) -> Iterator[tuple[str, ...]]:
    """Check the optimizer, and yield the devices to relax on."""
    with loading():
        optimizers.try_out(protocol)
        devices = find_devices(device, spec)
    yield devices


def probe(spec: EngineSpec, typical: Geometry) -> Iterator[Probe]:
    """Load an engine, so that a bad one is found before any long work."""
    engine = engine_for(spec)
    versions = {"optbench": VERSION, "python": platform.python_version()}
    versions |= {name: version(name) for name in ("ase", "numpy", "rdkit")}
    yield Probe(engine.batch_atoms, engine.memory_bytes(typical), engine.versions() | versions)


def witness(spec: EngineSpec) -> Iterator[tuple[Floats, float]]:
    """Yield an engine's forces on water, and by how much they may differ next time."""
    first, second = (engine_for(spec).compute([_WATER])[0] for _ in range(2))
    if isinstance(first, Result) and isinstance(second, Result):
        assert first.forces is not None and second.forces is not None
        noise = float(np.abs(first.forces - second.forces).max())
        yield first.forces, max(_SAME_FORCES, 10 * noise)


def relax(
    spec: EngineSpec,
    protocol: Protocol,
    conformers: Sequence[Conformer],
    batch_atoms: int | None,
    keep_paths: bool,
) -> Iterator[Relaxed | None]:
    """Relax conformers, and measure where each one ended."""
    with loading():
        from optbench.chem.connectivity import bonds_changed
        from optbench.chem.rmsd import best_rmsd
        from optbench.relax import batch

        optimizers.constructor(protocol)
    starts = [conformer.start for conformer in conformers]
    engine = engine_for(spec)
    for done in batch.relax(
        engine, starts, protocol, batch_atoms=batch_atoms, keep_paths=keep_paths
    ):
        if done is None or (end := done.relaxation.positions) is None:
            yield done
            continue
        start, optimum = starts[done.index], conformers[done.index].optimal_positions
        rmsd, cut_short = (None, False) if optimum is None else best_rmsd(start, end, optimum)
        measured = replace(
            done.relaxation,
            rmsd=None if rmsd is None else float(rmsd),
            rmsd_cut_short=bool(cut_short),
            bonds_changed=bool(bonds_changed(start, end)),
        )
        yield replace(done, relaxation=measured)


def score(spec: EngineSpec, geometry: Geometry) -> Iterator[tuple[Result | Failure, float]]:
    """Yield the oracle's energy of one geometry, and the seconds that it took."""
    engine = engine_for(spec)
    before = time.perf_counter()
    (answer,) = engine.compute([geometry], forces=False)
    yield answer, time.perf_counter() - before
