"""The one way in which a stage asks the oracle about a geometry: the cache first, then a worker."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import NamedTuple

from optbench.chem.connectivity import bonds_changed
from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.registry import traits
from optbench.runs.broken_geometry import certain_rise, within_budget
from optbench.runs.cache import OracleCache
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.worker import engine_for


class OracleAnswer(NamedTuple):
    """What the oracle gave for one geometry, and the seconds that it took."""

    result: Result | Failure
    seconds: float = 0.0
    cached: bool = False
    broken: bool = False  # it was treated as a geometry whose bonds changed


class CachedOracle:
    """An oracle's energies, with or without forces. A stage submits `job` where `cached` misses.

    Each method takes the start that a geometry was reached from, if there is one. Where their bonds
    differ, a DFT oracle follows `broken_geometry`.
    """

    def __init__(self, spec: EngineSpec, pool: Pool, *, forces: bool) -> None:
        self.spec, self._forces = spec, forces
        self._cache = OracleCache(spec, enabled=pool.resources.use_cache)

    def _changed_from(self, geometry: Geometry, start: Geometry | None) -> Geometry | None:
        """Return the start if the oracle is to treat the geometry as broken, and else None."""
        is_dft = traits(self.spec.engine).expensive_forces
        return start if is_dft and start and bonds_changed(start, geometry.positions) else None

    def cached(self, geometry: Geometry, start: Geometry | None = None) -> OracleAnswer | None:
        """Return the answer if the cache has it."""
        changed_from = self._changed_from(geometry, start)
        result = self._cache.get(geometry, forces=self._forces, changed_from=changed_from)
        return None if result is None else OracleAnswer(result, 0.0, True, bool(changed_from))

    def job(self, geometry: Geometry, start: Geometry | None = None) -> Job:
        """Return the job that yields the `OracleAnswer`, which the stage then gives to `keep`."""
        arguments = self.spec, geometry, self._forces, self._changed_from(geometry, start)
        return Job(_compute, arguments, traits(self.spec.engine).timeout)

    def keep(self, geometry: Geometry, answer: OracleAnswer, start: Geometry | None = None) -> None:
        """Put a worker's answer in the cache."""
        self._cache.put(geometry, answer.result, self._changed_from(geometry, start))


def _compute(
    spec: EngineSpec, geometry: Geometry, forces: bool, changed_from: Geometry | None
) -> Iterator[OracleAnswer]:
    engine = engine_for(spec)
    before = time.perf_counter()
    if changed_from is None:
        (result,) = engine.compute([geometry], forces=forces)
    else:
        result = certain_rise(changed_from, geometry) or within_budget(engine, geometry, forces)
    yield OracleAnswer(result, time.perf_counter() - before, broken=bool(changed_from))
