"""The oracle's energy and forces for any geometries, as labels for training."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.errors import MachineError
from optbench.log import Log
from optbench.progress import Progress
from optbench.runs.cached_oracle import CachedOracle, OracleAnswer
from optbench.runs.oracle import oracle_info, pinned_spec
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.sizes import checked_sizes
from optbench.workers.stage import Stage


class Labelling(Stage[Geometry]):
    """Labels geometries, with one job for each that the cache lacks."""

    def __init__(
        self, pool: Pool, oracle: EngineSpec, title: str, progress: Progress, log: Log | None = None
    ) -> None:
        super().__init__(pool, title, progress, log)
        self.on_answer: Callable[[Geometry, Result | Failure], None] = lambda *_: None
        #: The start that a geometry was reached from, for those whose bonds may have changed.
        self.starts: Mapping[Geometry, Geometry] = {}
        self._oracle, self._progress = CachedOracle(oracle, pool, forces=True), progress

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
            start = self.starts.get(geometry)
            if geometry not in self._answers and (answer := self._oracle.cached(geometry, start)):
                self._keep(geometry, answer.result)
        if missing := [[geometry] for geometry in geometries if geometry not in self._answers]:
            fit_pool(self.pool, self._oracle.spec, max(geometries, key=len))
            numbered = {f"geometry {n}": each for n, each in enumerate(geometries, 1)}
            checked_sizes(self.pool, self._oracle.spec, numbered)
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
        return self._oracle.job(keys[0], self.starts.get(keys[0]))

    def take(self, keys: Sequence[Geometry], item: OracleAnswer) -> None:
        self._oracle.keep(keys[0], item, self.starts.get(keys[0]))
        self._keep(keys[0], item.result)

    def name(self, key: Geometry) -> str:
        return f"geometry {self._geometries.index(key) + 1}"

    def _keep(self, geometry: Geometry, answer: Result | Failure) -> None:
        self._answers[geometry] = answer
        self.on_answer(geometry, answer)


def labels(
    geometries: Sequence[Geometry],
    engine: str,
    level: str,
    resources: Resources,
    starts: Mapping[Geometry, Geometry] | None = None,
) -> list[Result | Failure]:
    """Return an oracle's energy and forces for each geometry, or why it has none.

    `starts` has the start that each was reached from, by which a broken geometry is known.
    """
    with Pool(resources, needs=(engine,)) as pool, Progress() as progress:
        oracle = pinned_spec(oracle_info(engine, level, pool))
        stage = Labelling(pool, oracle, "Computing forces", progress)
        stage.starts = starts or {}
        return stage.run(geometries)
