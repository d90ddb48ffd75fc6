"""The job that computes one conformer's frequencies in a worker: plain data in, plain data out."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from optbench.conformer import Floats, Geometry
from optbench.engines.base import EngineSpec
from optbench.engines.registry import traits
from optbench.tasks.frequencies.results import Frequencies
from optbench.workers.worker import engine_for, loading


def compute_frequencies(
    spec: EngineSpec, start: Geometry, end: Floats, batch_atoms: int
) -> Iterator[Frequencies | None]:
    """Yield the frequencies at the end of a relaxation. None is yielded as a sign of life."""
    with loading():
        from optbench.tasks.frequencies.measure import measure, steps_for
    declared = traits(spec.engine)
    tighter = declared.hard_cases.get("frequencies", {})
    engine = engine_for(replace(spec, settings={**tighter, **spec.settings}))
    if not declared.expensive_forces:
        engine.compute([start])  # a force field may take its bonds from the first geometry it sees
    yield from measure(engine, start.moved_to(end), steps_for(declared), batch_atoms)
