"""The job that computes the energies of frames in a worker."""

from __future__ import annotations

import time
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, PluginFailure, Result, first_batch
from optbench.tasks.energies.results import SinglePoint
from optbench.workers.worker import engine_for


class Computed(NamedTuple):
    """One frame's result."""

    place: int  # among the job's frames
    point: SinglePoint
    log: str  # of a failure


def compute(
    spec: EngineSpec, frames: Sequence[Geometry], batch_atoms: int
) -> Iterator[list[Computed]]:
    """Yield the results of each batch. No frame's energy depends on the frames before it."""
    done = 0
    while done < len(frames):
        engine = engine_for(spec)
        batch = frames[done : done + first_batch(frames[done:], batch_atoms)]
        before = time.perf_counter()
        answers = engine.compute(batch, forces=False)
        seconds_per_atom = (time.perf_counter() - before) / sum(map(len, batch))
        yield [
            _computed(place, answer, seconds_per_atom * len(frames[place]))
            for place, answer in enumerate(answers, done)
        ]
        done += len(batch)


def _computed(place: int, answer: Result | Failure, seconds: float) -> Computed:
    if isinstance(answer, Result):
        return Computed(place, SinglePoint(answer.energy, seconds=seconds), "")
    raised = isinstance(answer, PluginFailure)
    return Computed(place, SinglePoint(None, answer.reason, raised, seconds), answer.log)
