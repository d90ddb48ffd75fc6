"""The one way in which a stage asks the oracle about a geometry: the cache first, then a worker."""

from __future__ import annotations

import time
from collections.abc import Iterator
from typing import NamedTuple

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.registry import traits
from optbench.runs.cache import OracleCache
from optbench.workers.pool import Pool
from optbench.workers.sandbox import Job
from optbench.workers.worker import engine_for


class OracleAnswer(NamedTuple):
    """What the oracle gave for one geometry, and the seconds that it took."""

    result: Result | Failure
    seconds: float = 0.0
    cached: bool = False


class CachedOracle:
    """An oracle's energies, with or without forces. A stage submits `job` where `cached` misses."""

    def __init__(self, spec: EngineSpec, pool: Pool, *, forces: bool) -> None:
        self.spec, self._forces = spec, forces
        self._cache = OracleCache(spec, enabled=pool.resources.use_cache)

    def cached(self, geometry: Geometry) -> OracleAnswer | None:
        """Return the answer if the cache has it."""
        result = self._cache.get(geometry, forces=self._forces)
        return None if result is None else OracleAnswer(result, cached=True)

    def job(self, geometry: Geometry) -> Job:
        """Return the job that yields the `OracleAnswer`, which the stage then gives to `keep`."""
        return Job(_compute, (self.spec, geometry, self._forces), traits(self.spec.engine).timeout)

    def keep(self, geometry: Geometry, answer: OracleAnswer) -> None:
        """Put a worker's answer in the cache."""
        self._cache.put(geometry, answer.result)


def _compute(spec: EngineSpec, geometry: Geometry, forces: bool) -> Iterator[OracleAnswer]:
    engine = engine_for(spec)
    before = time.perf_counter()
    (result,) = engine.compute([geometry], forces=forces)
    yield OracleAnswer(result, time.perf_counter() - before)
