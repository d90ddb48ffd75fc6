"""The job that computes single points in a worker."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result, first_batch
from optbench.workers.worker import engine_for

#: A geometry's place in its job, the calculator's answer, and the seconds that it took.
Computed = tuple[int, Result | Failure, float]


def compute(
    spec: EngineSpec, geometries: Sequence[Geometry], batch_atoms: int | None, forces: bool
) -> Iterator[list[Computed]]:
    """Yield the answers of each batch. No answer depends on the geometries before it."""
    done = 0
    while done < len(geometries):
        engine = engine_for(spec)
        room = engine.batch_atoms if spec.renewal in (None, "reset") else 0
        batch = geometries[done:][: first_batch(geometries[done:], room and (batch_atoms or room))]
        before = time.perf_counter()
        answers = enumerate(engine.compute(batch, forces=forces), done)
        per_atom = (time.perf_counter() - before) / sum(map(len, batch))
        yield [(place, answer, per_atom * len(geometries[place])) for place, answer in answers]
        done += len(batch)


def predict(
    geometries: Sequence[Geometry], spec: EngineSpec, batch_atoms: int | None
) -> Iterator[tuple[int, Result | Failure]]:
    """Yield each geometry's place, with its energy and forces."""
    for batch in compute(spec, geometries, batch_atoms, True):
        yield from ((place, answer) for place, answer, _ in batch)
