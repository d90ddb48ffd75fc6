"""The relaxation of one start to its reference, with the three passes of VQM24.

It is a generator of engine calls. Given the calls of an interrupted attempt, it replays them to
rebuild the optimizer's state, and computes only what follows.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from optbench.build import vibrations
from optbench.build.calls import END, PASSES, START, Call, Recipe, Verdict
from optbench.build.stepper import StepError, Stepper
from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, EngineSpec, Failure
from optbench.engines.registry import traits

HESSIAN_EVERY = 20
T = TypeVar("T")
Work = Generator[Call | None, None, T]  # None: a stored call was replayed
Settings = Mapping[str, Any]


class _GaveUp(Exception):
    """A pass, or the whole relaxation, cannot go on."""


class ReferenceRelaxation:
    """Iterating yields each new `Call`, and last a `Verdict`."""

    def __init__(
        self,
        start: Geometry,
        recipe: Recipe,
        engine_for: Callable[[EngineSpec], Engine],
        earlier: Sequence[Call] = (),
    ) -> None:
        self._start = start
        self._recipe = recipe
        self._retries = traits(recipe.oracle.engine).hard_cases
        self._engine_for = engine_for
        self._engine: tuple[Settings, Engine] | None = None
        self._earlier = earlier
        self._calls: list[Call] = []

    def __iter__(self) -> Iterator[Call | Verdict | None]:
        try:
            first = yield from self._on_own_grid(START, self._start.positions)
            passes, last = yield from self._passes(first)
            if passes > 1:
                last = yield from self._on_own_grid(END, last.positions)
        except _GaveUp as error:
            yield Verdict(len(self._calls), failure=str(error))
            return
        found = problem = None
        if self._recipe.frequencies:
            settings = self._retries.get("frequencies" if passes == 1 else "careful", {})
            try:
                hessian = yield from self._hessian(last.positions, settings)
                found = vibrations.wavenumbers(self._start.numbers, last.positions, hessian)
            except _GaveUp as error:
                problem = str(error)
        yield Verdict(len(self._calls), None, passes, found, problem)

    def _passes(self, first: Call) -> Work[tuple[int, Call]]:
        """Return how many passes it took, and the converged frame."""
        problems = []
        for number, name in enumerate(PASSES, 1):
            settings = {} if number == 1 else self._retries["careful"]
            try:
                if number > 1:
                    first = yield from self._compute(name, self._lowest().positions, settings)
                last = yield from self._descend(name, first, settings, cartesian=number == 3)
                return number, last
            except (_GaveUp, StepError) as error:
                problems.append(f"{name}: {error}")
        raise _GaveUp("; ".join(problems))

    def _descend(self, name: str, frame: Call, settings: Settings, cartesian: bool) -> Work[Call]:
        limit = max(1, self._recipe.steps // 2) if cartesian else self._recipe.steps
        stepper = Stepper(self._start)
        for step in range(limit + 1):
            if cartesian and step % HESSIAN_EVERY == 0 and step < limit:
                hessian = yield from self._hessian(frame.positions, settings)
                stepper = Stepper(self._start, hessian)
            positions = stepper.next_positions(frame.positions, frame.energy, frame.forces)
            if positions is None:
                return frame
            if step < limit:
                frame = yield from self._compute(name, positions, settings)
        raise _GaveUp(f"not converged in {limit} step{'s' * (limit > 1)}")

    def _lowest(self) -> Call:
        """Return the best frame of the latest pass that has one: grids differ between passes."""
        frames = [call for call in self._calls if call.is_frame]
        latest = [call for call in frames if call.purpose == frames[-1].purpose]
        return min(latest, key=lambda call: call.energy)

    def _hessian(self, positions: Floats, settings: Settings) -> Work[Floats]:
        forces = []
        for moved in vibrations.displaced(positions):
            forces.append((yield from self._compute("hessian", moved, settings)).forces)
        return vibrations.hessian_from(forces)

    def _on_own_grid(self, purpose: str, positions: Floats) -> Work[Call]:
        try:
            return (yield from self._compute(purpose, positions, {}))
        except _GaveUp:
            try:
                return (yield from self._compute(purpose, positions, self._retries["scf"]))
            except _GaveUp as error:
                raise _GaveUp(f"no energy at the {purpose}: {error}") from None

    def _compute(self, purpose: str, positions: Floats, settings: Settings) -> Work[Call]:
        index = len(self._calls)
        if index < len(self._earlier) and self._earlier[index].purpose == purpose:
            call = self._earlier[index]
            yield None
        else:
            self._earlier = ()
            (answer,) = self._engine_with(settings).compute([self._start.moved_to(positions)])
            if isinstance(answer, Failure):
                call = Call.failed(index, purpose, positions, answer)
            else:
                assert answer.forces is not None
                call = Call(index, purpose, positions, answer.energy, answer.forces)
            yield call
        self._calls.append(call)
        if call.failure is not None:
            raise _GaveUp(call.failure)
        return call

    def _engine_with(self, settings: Settings) -> Engine:
        """Keep the engine between calls, so that each SCF starts from the last density."""
        if self._engine is None or self._engine[0] != settings:
            self._engine = None  # frees its memory first
            oracle = self._recipe.oracle
            spec = replace(oracle, settings={**oracle.settings, **settings})
            self._engine = settings, self._engine_for(spec)
        return self._engine[1]
