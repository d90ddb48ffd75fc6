"""The job that measures a strain in a worker: plain data in, plain data out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec
from optbench.geomopt.evaluations import Evaluation
from optbench.records import Strain
from optbench.workers.worker import engine_for, loading


def measure_strain(
    spec: EngineSpec,
    geometry: Geometry,
    earlier: Sequence[Evaluation],
    estimate: bool,
    limited: bool,
) -> Iterator[Evaluation | Strain | None]:
    """Yield each gradient that follows the `earlier` ones, and last the geometry's strain."""
    with loading():
        from optbench.tasks.strain.measure import measure
    yield from measure(geometry, spec, engine_for, earlier, estimate, limited=limited)
