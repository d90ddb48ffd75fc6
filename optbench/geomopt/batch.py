"""Many relaxations stepped together, so that an engine sees batches.

Each conformer follows the path that it would follow alone. `lbfgs` steps the whole batch at once,
and `paused` gives every other optimizer a greenlet for each conformer.
"""

from __future__ import annotations

import time
from collections import deque
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from optbench.conformer import Geometry
from optbench.engines.base import Engine, Failure, first_batch
from optbench.geomopt import optimizers
from optbench.geomopt.trace import Relaxed, Trace
from optbench.records import Protocol

if TYPE_CHECKING:
    from optbench.geomopt.lbfgs import LbfgsBatch
    from optbench.geomopt.paused import PausedOptimizers

__all__ = ["Relaxed", "load", "relax"]


def load(protocol: Protocol) -> None:
    """Import or compile a protocol's optimizer, which may take seconds."""
    _optimizers_for(protocol, 1, 1)


def _optimizers_for(
    protocol: Protocol, n_slots: int, most_atoms: int
) -> LbfgsBatch | PausedOptimizers:
    if optimizers.is_compiled(protocol):
        from optbench.geomopt.lbfgs import LbfgsBatch

        return LbfgsBatch(protocol, n_slots, most_atoms)
    from optbench.geomopt.paused import PausedOptimizers

    return PausedOptimizers(protocol)


def relax(
    engine: Engine,
    starts: Sequence[Geometry],
    protocol: Protocol,
    *,
    batch_atoms: int | None = None,
    keep_paths: bool = False,
) -> Iterator[Relaxed | None]:
    """Yield each relaxation as it ends, and None after each call of the engine.

    The batch is refilled, in order, up to `batch_atoms`; it always holds at least one conformer.
    """
    room = engine.batch_atoms and (batch_atoms or engine.batch_atoms)
    most_at_once = first_batch(sorted(starts, key=len), room)
    batch = _optimizers_for(protocol, most_at_once, max(map(len, starts), default=1))
    waiting = deque(enumerate(starts))
    active: list[Trace] = []
    atoms = 0
    while waiting or active:
        if not active:
            engine.reset()
        while waiting and (not active or atoms + len(waiting[0][1]) <= room):
            active.append(Trace(*waiting.popleft()))
            batch.begin(active[-1])
            atoms += active[-1].n_atoms

        asking = [trace for trace in active if trace.request is not None]
        before = time.perf_counter()
        answers = engine.compute([trace.request for trace in asking if trace.request is not None])
        seconds_per_atom = (time.perf_counter() - before) / atoms
        answered, results = [], []
        for trace, answer in zip(asking, answers, strict=True):
            trace.force_calls += 1
            trace.seconds += seconds_per_atom * trace.n_atoms
            if isinstance(answer, Failure):
                trace.end(answer)
            else:
                answered.append(trace)
                results.append(answer)
        if answered:
            batch.step(answered, results)

        if ended := [trace for trace in active if trace.request is None]:
            active = [trace for trace in active if trace.request is not None]
            for trace in ended:
                batch.release(trace)
                atoms -= trace.n_atoms
                yield trace.result(protocol, keep_paths)
        yield None
