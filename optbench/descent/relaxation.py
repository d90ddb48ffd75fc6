"""The relaxation of one start to its reference, with the three passes of VQM24.

It is a generator of engine calls. Given the calls of an interrupted attempt, it replays them to
rebuild the optimizer's state, and computes only what follows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

from optbench.conformer import Floats, Geometry
from optbench.descent import vibrations
from optbench.descent.calls import END, HESSIAN, PASSES, START, Call, Recipe, Verdict
from optbench.descent.first_pass import follow_guide
from optbench.descent.guided import GUIDE, GuideError
from optbench.descent.replay import Caller, GaveUp, Settings, Work
from optbench.descent.stepper import StepError, Stepper
from optbench.engines.base import Engine, EngineSpec
from optbench.engines.registry import traits

HESSIAN_EVERY = 20


class ReferenceRelaxation:
    """Iterating yields each new `Call`, and last a `Verdict`."""

    def __init__(
        self,
        start: Geometry,
        recipe: Recipe,
        engine_for: Callable[[EngineSpec], Engine],
        earlier: Sequence[Call] = (),
        rough: bool = True,
    ) -> None:
        self._start = start
        self._recipe = recipe
        self._retries = traits(recipe.oracle.engine).hard_cases
        caller = self.caller = Caller(start, recipe.oracle, engine_for, earlier, rough)
        self._calls, self._compute = caller.calls, caller.compute

    def __iter__(self) -> Iterator[Call | Verdict | None]:
        try:
            first = yield from self._on_own_grid(START, self._start.positions)
            passes, last = yield from self._passes(first)
            if passes > 1:
                last = yield from self._on_own_grid(END, last.positions)
        except GaveUp as error:
            yield Verdict(len(self._calls), failure=str(error))
            return
        found = problem = None
        if self._recipe.frequencies:
            settings = self._retries.get("frequencies" if passes == 1 else "careful", {})
            try:
                hessian = yield from self._hessian(last.positions, settings)
                found = vibrations.wavenumbers(self._start.numbers, last.positions, hessian)
            except GaveUp as error:
                problem = str(error)
        yield Verdict(len(self._calls), None, passes, found, problem)

    def _passes(self, first: Call) -> Work[tuple[int, Call]]:
        """Return how many passes it took, and the converged frame."""
        problems = []
        guided = self._recipe.oracle.settings["level"] != GUIDE.settings["level"]
        for number, name in enumerate(PASSES, 1):
            settings = {} if number == 1 else self._retries["careful"]
            try:
                if number == 1 and guided:
                    return number, (yield from self._guided_pass(first))
                if number > 1:
                    first = yield from self._compute(name, self._lowest().positions, settings)
                return number, (yield from self._descend(name, first, settings))
            except (GaveUp, StepError) as error:
                problems.append(f"{name}: {error}")
        raise GaveUp("; ".join(problems))

    def _guided_pass(self, first: Call) -> Work[Call]:
        """Follow the guide, and leave the rest to geomeTRIC if that fails."""
        path = [first]
        try:
            yield from follow_guide(self.caller, path, self._recipe.steps)
            return path[-1]
        except GuideError:
            frame = path[-1]
        if frame.is_rough:
            frame = yield from self._compute(PASSES[0], frame.positions, {})
        return (yield from self._descend(PASSES[0], frame, {}, taken=len(path) - 1))

    def _descend(self, name: str, frame: Call, settings: Settings, taken: int = 0) -> Work[Call]:
        """Let geomeTRIC take the steps that a pass has left."""
        cartesian = name == PASSES[2]
        limit = max(1, self._recipe.steps // 2) if cartesian else self._recipe.steps
        stepper = Stepper(self._start)
        for step in range(taken, limit + 1):
            if cartesian and step % HESSIAN_EVERY == 0 and step < limit:
                hessian = yield from self._hessian(frame.positions, settings)
                stepper = Stepper(self._start, hessian)
            positions = stepper.next_positions(frame.positions, frame.energy, frame.forces)
            if positions is None:
                return frame
            if step < limit:
                frame = yield from self._compute(name, positions, settings)
        raise GaveUp.after(limit)

    def _lowest(self) -> Call:
        """Return the best step of the latest kind: energies differ between grids."""
        steps = [call for call in self._calls if call.failure is None and call.purpose != HESSIAN]
        latest = [call for call in steps if call.purpose == steps[-1].purpose]
        return min(latest, key=lambda call: call.energy)

    def _hessian(self, positions: Floats, settings: Settings) -> Work[Floats]:
        forces = []
        for moved in vibrations.displaced(positions):
            forces.append((yield from self._compute(HESSIAN, moved, settings)).forces)
        return vibrations.hessian_from(forces)

    def _on_own_grid(self, purpose: str, positions: Floats) -> Work[Call]:
        try:
            return (yield from self._compute(purpose, positions, {}))
        except GaveUp:
            try:
                return (yield from self._compute(purpose, positions, self._retries["scf"]))
            except GaveUp as error:
                raise GaveUp(f"no energy at the {purpose}: {error}") from None
