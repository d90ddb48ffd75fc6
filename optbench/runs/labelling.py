"""The oracle's energy and forces for any geometries, through its cache."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.registry import traits
from optbench.errors import MachineError
from optbench.log import Log
from optbench.progress import Progress
from optbench.runs import tasks
from optbench.runs.cache import OracleCache
from optbench.runs.oracle import oracle_info, pinned_spec
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.stage import Stage


class Labelling(Stage[Geometry]):
    """One job for each geometry that the cache lacks."""

    def __init__(
        self, pool: Pool, oracle: EngineSpec, title: str, progress: Progress, log: Log | None = None
    ) -> None:
        super().__init__(pool, title, progress, log)
        self.on_answer: Callable[[Geometry, Result | Failure], None] = lambda *_: None
        self._oracle, self._progress = oracle, progress
        self._cache = OracleCache(oracle, enabled=pool.resources.use_cache)

    def run(
        self,
        geometries: Sequence[Geometry],
        known: Mapping[Geometry, Result | Failure] | None = None,
        total: int | None = None,
        done: int = 0,
    ) -> list[Result | Failure]:
        """Return an answer for each. The bar counts to `total`, of which `done` came before."""
        self._geometries, self._answers = geometries, dict(known or {})
        for geometry in geometries:
            if geometry not in self._answers and (answer := self._cache.get(geometry, forces=True)):
                self._keep(geometry, answer)
        if missing := [[geometry] for geometry in geometries if geometry not in self._answers]:
            fit_pool(self.pool, self._oracle, max(geometries, key=len))
            self.source = iter(missing)
            self._progress.start(self.title, total or len(geometries), done + len(self._answers))
            self.finish()
        if self.lost:
            raise MachineError(
                f"The machine failed on {len(self.lost)} of {len(geometries)} geometries. Run "
                "the same command again: cached forces are not redone."
            )
        return [self._answers[geometry] for geometry in geometries]

    def job(self, keys: Sequence[Geometry]) -> Job:
        return Job(tasks.label, (self._oracle, keys[0], True), traits(self._oracle.engine).timeout)

    def take(self, keys: Sequence[Geometry], item: tuple[Result | Failure, float]) -> None:
        self._cache.put(keys[0], item[0])
        self._keep(keys[0], item[0])

    def name(self, key: Geometry) -> str:
        return f"geometry {self._geometries.index(key) + 1}"

    def _keep(self, geometry: Geometry, answer: Result | Failure) -> None:
        self._answers[geometry] = answer
        self.on_answer(geometry, answer)


def labels(
    geometries: Sequence[Geometry], engine: str, level: str, resources: Resources
) -> list[Result | Failure]:
    """Return an answer for each geometry."""
    with Pool(resources, needs=(engine,)) as pool, Progress() as progress:
        oracle = pinned_spec(oracle_info(engine, level, pool))
        return Labelling(pool, oracle, "Computing forces", progress).run(geometries)
