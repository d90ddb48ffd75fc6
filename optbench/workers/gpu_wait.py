"""How long a worker waits for its GPU, and how many workers it therefore takes to keep it busy."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import Engine, EngineSpec, Failure, Result
from optbench.engines.guard import Wrapper
from optbench.records import Protocol
from optbench.workers.worker import engine_for, loading

_STEPS = 4
_MOST_MOLECULES = 512
_HEADROOM = 1.25  # a batch's call has work of the host in it too, and later steps cost more
MOST_WORKERS = 8  # more would make each one's share of the batch too small to fill a GPU


class Workload(NamedTuple):
    """What a GPU's workers have to do: the atoms of all starts, if known, and their protocol."""

    atoms: float = math.inf
    protocol: Protocol = Protocol()

    def share(self, gpus: int) -> Workload:
        """Return the part of one among so many GPUs."""
        return self._replace(atoms=self.atoms / gpus)

    def batches(self, batch_atoms: int) -> int:
        """Return how many batches the starts fill, up to the most workers that a GPU gets."""
        return max(1, math.ceil(min(self.atoms / batch_atoms, MOST_WORKERS)))


class _Timed(Wrapper):
    """An engine that notes when each call began and ended."""

    def __init__(self, inner: Engine) -> None:
        super().__init__(inner)
        self.calls: list[tuple[float, float]] = []

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        before = time.perf_counter()
        answers = self._inner.compute(geometries, forces=forces)
        self.calls.append((before, time.perf_counter()))
        return answers


def measure_wait(
    spec: EngineSpec, sample: Geometry, protocol: Protocol, batch_atoms: int
) -> Iterator[float | None]:
    """Relax a batch of the sample for a few steps, and yield the share of a step spent waiting.

    The wait is what the engine takes longer for the batch than for one molecule, whose time goes
    to starting kernels. No share is yielded if the engine cannot relax the sample.
    """
    with loading():
        from optbench.geomopt import batch

        batch.load(protocol)
    engine, random = _Timed(engine_for(spec)), np.random.default_rng(0)
    starts = [
        sample.moved_to(sample.positions + random.normal(0, 0.02, sample.positions.shape))
        for _ in range(min(max(1, batch_atoms // len(sample)), _MOST_MOLECULES))
    ]
    for _ in batch.relax(engine, starts, replace(protocol, steps=_STEPS), batch_atoms=batch_atoms):
        yield None
        if len(engine.calls) > _STEPS:
            break
    else:
        return
    began, ended = np.array(engine.calls[1:]).T  # the first call allocates memory
    for start in starts[:_STEPS]:
        engine.compute([start])
    alone = min(end - begin for begin, end in engine.calls[_STEPS + 1 :])
    in_engine, between = (ended - began).min(), (began[1:] - ended[:-1]).min()
    yield float(max(0, in_engine - alone) / (in_engine + between))


def workers_to_fill(wait: float) -> int:
    """Return how many workers keep a GPU busy, if each waits for it for this share of its time."""
    return math.ceil(_HEADROOM / max(wait, _HEADROOM / MOST_WORKERS))
