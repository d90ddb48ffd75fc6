"""`--escape-saddles`: relaxing a geometry again from below, whenever it stops on a saddle point.

The test is that of `dataset build`, with the calculator's own Hessian. An optimizer with gradients
alone keeps any symmetry of its start, such as a flat amine's.
"""

from __future__ import annotations

import functools
import time
from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from optbench.chem.connectivity import bonds_changed
from optbench.conformer import Floats
from optbench.engines.base import Engine, Failure
from optbench.geomopt import batch, saddles, vibrations
from optbench.geomopt.batch import Relaxed
from optbench.geomopt.evaluations import PROBE, Evaluation
from optbench.geomopt.guided import GuideError, guide_errors
from optbench.geomopt.replay import OptimizationError
from optbench.records import Protocol
from optbench.tasks.relaxation.constraint import HeldGeometry, Projection


def relax_past_saddles(
    engine: Engine,
    starts: Sequence[HeldGeometry],
    protocol: Protocol,
    *,
    batch_atoms: int | None,
    keep_paths: bool,
) -> Iterator[Relaxed | None]:
    """Yield what `batch.relax` does, but for each start the end of all its relaxations, joined."""
    # L-BFGS can climb back from where the surface is concave. Then ASE's BFGS, which cannot, tries.
    protocols = protocol, replace(protocol, optimizer="BFGS", options={})
    relax = functools.partial(batch.relax, engine, batch_atoms=batch_atoms, keep_paths=keep_paths)
    latest: dict[int, Relaxed] = {}
    waiting = dict(enumerate(starts))
    for escapes in range(saddles.MOST_SADDLES + 1):
        trying, waiting = waiting, {}
        for attempt in protocols:
            indices, geometries, trying = list(trying), list(trying.values()), {}
            for done in relax(geometries, attempt) if geometries else ():
                if done is None:
                    yield None
                    continue
                index, began = indices[done.index], geometries[done.index]
                before, done = latest.get(index), replace(done, index=index)
                if before and not _is_lower(done, before, starts[index]):
                    cost = done.relaxation.force_calls, done.relaxation.seconds
                    latest[index], trying[index] = _with_cost(before, *cost), began
                    yield None if attempt is protocol else latest[index]
                    continue
                done, lower = _joined(before, done) if before else done, None
                if escapes < saddles.MOST_SADDLES and done.relaxation.positions is not None:
                    test = _SaddleTest(engine, starts[index])
                    lower = yield from test.lower_than(done.relaxation.positions)
                    done = latest[index] = _with_cost(done, test.calls, test.seconds)
                if lower is not None:
                    waiting[index] = replace(starts[index], positions=lower)
                yield done if lower is None else None


class _SaddleTest:
    """The test of one geometry, with its cost. `engine` is the one that holds the dihedrals."""

    def __init__(self, engine: Engine, start: HeldGeometry) -> None:
        self._engine, self._start = engine, start
        self.calls, self.seconds = 0, 0.0

    def lower_than(self, end: Floats) -> Generator[None, None, Floats | None]:
        """Return a lower point along an imaginary mode that keeps the dihedrals, if any."""
        start, end = self._start, Projection(self._start, end).positions
        if bonds_changed(start, end):
            return None
        points, results = [end, *vibrations.displaced(end)], []
        at_once = max(1, self._engine.batch_atoms // len(start))
        try:
            for first in range(0, len(points), at_once):
                results += self._compute(points[first : first + at_once])
                yield None
            hessian = vibrations.hessian_from([each.forces for each in results[1:]])
            with guide_errors():
                trials = saddles.trials_along(start, results[0], hessian, start.dihedrals)
            for positions in trials:
                if saddles.is_lower(self._compute([positions])[0].energy, results[0].energy):
                    return positions
        except (OptimizationError, GuideError):  # the calculator fails nearby, so the end stands
            pass
        return None

    def _compute(self, points: Sequence[Floats]) -> list[Evaluation]:
        began = time.perf_counter()
        answers = self._engine.compute([self._start.moved_to(each) for each in points])
        self.calls += len(points)
        self.seconds += time.perf_counter() - began
        if any(isinstance(answer, Failure) for answer in answers):
            raise OptimizationError
        return [Evaluation.of(0, PROBE, *pair) for pair in zip(points, answers, strict=True)]


def _is_lower(later: Relaxed, earlier: Relaxed, start: HeldGeometry) -> bool:
    """Return whether a further relaxation ended lower, with the same bonds."""
    end, before = later.relaxation, earlier.relaxation.energy
    if end.positions is None or end.energy is None or before is None:
        return False
    held = Projection(start, end.positions).positions
    return saddles.is_lower(end.energy, before) and not bonds_changed(start, held)


def _with_cost(done: Relaxed, calls: int, seconds: float) -> Relaxed:
    end = done.relaxation
    end = replace(end, force_calls=end.force_calls + calls, seconds=end.seconds + seconds)
    return replace(done, relaxation=end)


def _joined(first: Relaxed, second: Relaxed) -> Relaxed:
    """Return two relaxations as one, in which the move off the saddle point is a step."""
    steps, path = first.relaxation.steps + 1 + second.relaxation.steps, None
    if first.path and second.path:
        path = np.vstack([first.path[0], second.path[0]]), np.append(first.path[1], second.path[1])
    joined = replace(second, relaxation=replace(second.relaxation, steps=steps), path=path)
    return _with_cost(joined, first.relaxation.force_calls, first.relaxation.seconds)
