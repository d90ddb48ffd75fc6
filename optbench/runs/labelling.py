"""The oracle's energy and forces for any geometries, through its cache."""

from __future__ import annotations

from collections.abc import Sequence

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.registry import traits
from optbench.errors import MachineError
from optbench.progress import Progress
from optbench.runs import tasks
from optbench.runs.cache import OracleCache
from optbench.runs.oracle import oracle_info, pinned_spec
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.resources import Resources
from optbench.workers.sandbox import Job
from optbench.workers.stage import Stage


def labels(
    geometries: Sequence[Geometry], engine: str, level: str, resources: Resources
) -> list[Result | Failure]:
    """Return an answer for each geometry."""
    with Pool(resources, needs=(engine,)) as pool:
        return _labels(geometries, pinned_spec(oracle_info(engine, level, pool)), pool)


def _labels(
    geometries: Sequence[Geometry], oracle: EngineSpec, pool: Pool
) -> list[Result | Failure]:
    cache = OracleCache(oracle, enabled=pool.resources.use_cache)
    answers = {g: answer for g in geometries if (answer := cache.get(g, forces=True))}

    class Labelling(Stage[Geometry]):
        def job(self, keys: Sequence[Geometry]) -> Job:
            return Job(tasks.label, (oracle, keys[0], True), traits(oracle.engine).timeout)

        def take(self, keys: Sequence[Geometry], item: tuple[Result | Failure, float]) -> None:
            answers[keys[0]] = item[0]
            cache.put(keys[0], item[0])

        def name(self, key: Geometry) -> str:
            return f"geometry {geometries.index(key) + 1}"

    if missing := [[geometry] for geometry in geometries if geometry not in answers]:
        with Progress() as progress:
            fit_pool(pool, oracle, max(geometries, key=len))
            stage = Labelling(pool, "Computing forces", progress)
            stage.source = iter(missing)
            progress.start(stage.title, len(geometries), len(answers))
            stage.finish()
        if stage.lost:
            raise MachineError(
                f"The machine failed on {len(stage.lost)} of {len(geometries)} geometries. Run "
                "the same command again: cached forces are not redone."
            )
    return [answers[geometry] for geometry in geometries]
