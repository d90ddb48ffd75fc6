"""The relaxation of one start to its reference, with the three passes of VQM24.

It is a generator of engine calls. Given the calls of an interrupted attempt, it replays them to
rebuild the optimizer's state, and computes only what follows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, EngineSpec
from optbench.engines.registry import traits
from optbench.geomopt import saddles, vibrations
from optbench.geomopt.evaluations import (
    END,
    HESSIAN,
    PASSES,
    PROBE,
    START,
    Evaluation,
    Recipe,
    Termination,
)
from optbench.geomopt.first_pass import Enough, follow_guide
from optbench.geomopt.guided import GUIDE, GuideError, Proposal
from optbench.geomopt.replay import Caller, GaveUp, Settings, Work
from optbench.geomopt.stepper import StepError, Stepper

HESSIAN_EVERY = 20
MOST_SADDLES = 6  # that one relaxation leaves


class ReferenceRelaxation:
    """Iterating yields each new `Evaluation`, and last a `Termination`.

    `enough` may end the first descent before it converges. `foreseen` is then the minimum ahead.
    """

    def __init__(
        self,
        start: Geometry,
        recipe: Recipe,
        engine_for: Callable[[EngineSpec], Engine],
        earlier: Sequence[Evaluation] = (),
        rough: bool = True,
        enough: Enough | None = None,
    ) -> None:
        self.foreseen: Proposal | None = None
        self.saddles_left = 0
        self._enough = enough
        self._first: Evaluation  # of the latest descent
        self._guided = recipe.oracle.settings["level"] != GUIDE.settings["level"]
        self._start = start
        self._recipe = recipe
        self._retries = traits(recipe.oracle.engine).hard_cases
        caller = self.caller = Caller(start, recipe.oracle, engine_for, earlier, rough)
        self._calls, self._compute = caller.calls, caller.compute

    def __iter__(self) -> Iterator[Evaluation | Termination | None]:
        try:
            verdict = yield from self._relax()
        except GaveUp as error:
            verdict = Termination(0, failure=str(error))
        yield replace(verdict, calls=len(self._calls))

    def _relax(self) -> Work[Termination]:
        """Descend, and descend again from beside each saddle point that this ends on."""
        first, most_passes = (yield from self._on_own_grid(START, self._start.positions)), 1
        while True:
            self._first = first
            passes, last = yield from self._passes(first)
            if passes > 1 or not last.is_frame:
                last = yield from self._on_own_grid(END, last.positions)
            most_passes = max(passes, most_passes)
            lower, verdict = yield from self._examine(last, passes)
            if lower is None or self.saddles_left == MOST_SADDLES:
                return replace(verdict, passes=most_passes, still_saddle=lower is not None)
            first, self._enough, self.foreseen = lower, None, None
            self.saddles_left += 1

    def _examine(
        self, frame: Evaluation, passes: int
    ) -> Work[tuple[Evaluation | None, Termination]]:
        """Return a lower point if the frame is a saddle point, and the verdict if it ends here."""
        start, frequencies = self._start, self._recipe.frequencies
        # A single bond has no saddle point, and a stored Hessian is a better test than the guide's.
        tested, problem = len(start) < 3, None
        if not (tested or (frequencies and self.caller.stored_purpose() == HESSIAN)):
            try:
                lower = yield from saddles.lower_by_guide(
                    start, frame, self._probe, guide_is_oracle=not self._guided
                )
                if lower is not None:
                    return lower, Termination(0)
                tested = True
            except (GuideError, GaveUp) as error:
                problem = str(error)
        if not frequencies and (tested or self._enough):  # an estimate cannot afford a Hessian
            return None, Termination(0, saddle_test_failure=problem)
        found = None
        try:
            settings = self._retries.get("frequencies" if passes == 1 else "careful", {})
            hessian = yield from self._hessian(frame.positions, settings)
            if frequencies:
                found = vibrations.wavenumbers(start.numbers, frame.positions, hessian)
            lower = yield from saddles.lower_by_hessian(start, frame, hessian, self._probe)
        except GaveUp as error:
            return None, Termination(
                0,
                wavenumbers=found,
                frequency_failure=str(error) if frequencies and found is None else None,
                saddle_test_failure=None if tested else str(error),
            )
        return lower, Termination(0, wavenumbers=found)

    def _probe(self, positions: Floats) -> Work[Evaluation]:
        return self._on_own_grid(PROBE, positions)

    def _passes(self, first: Evaluation) -> Work[tuple[int, Evaluation]]:
        """Return how many passes it took, and the converged frame."""
        problems = []
        for number, name in enumerate(PASSES, 1):
            settings = {} if number == 1 else self._retries["careful"]
            try:
                if number == 1 and self._guided:
                    return number, (yield from self._guided_pass(first))
                if number > 1:
                    first = yield from self._compute(name, self._lowest().positions, settings)
                return number, (yield from self._descend(name, first, settings))
            except (GaveUp, StepError) as error:
                problems.append(f"{name}: {error}")
        raise GaveUp("; ".join(problems))

    def _guided_pass(self, first: Evaluation) -> Work[Evaluation]:
        """Follow the guide, and leave the rest to geomeTRIC if that fails."""
        path = [first]
        try:
            limit = self._recipe.steps
            self.foreseen = yield from follow_guide(self.caller, path, limit, self._enough)
            return path[-1]
        except GuideError:
            frame = path[-1]
        if frame.is_rough:
            frame = yield from self._compute(PASSES[0], frame.positions, {})
        return (yield from self._descend(PASSES[0], frame, {}, taken=len(path) - 1))

    def _descend(
        self, name: str, frame: Evaluation, settings: Settings, taken: int = 0
    ) -> Work[Evaluation]:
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

    def _lowest(self) -> Evaluation:
        """Return the best step of the latest kind: energies differ between grids."""
        descent = self._calls[self._first.index :]
        steps = [call for call in descent if call.failure is None and call.purpose != HESSIAN]
        latest = [call for call in steps if call.purpose == steps[-1].purpose]
        return min(latest, key=lambda call: call.energy)

    def _hessian(self, positions: Floats, settings: Settings) -> Work[Floats]:
        forces = []
        for moved in vibrations.displaced(positions):
            forces.append((yield from self._compute(HESSIAN, moved, settings)).forces)
        return vibrations.hessian_from(forces)

    def _on_own_grid(self, purpose: str, positions: Floats) -> Work[Evaluation]:
        try:
            return (yield from self._compute(purpose, positions, {}))
        except GaveUp:
            try:
                return (yield from self._compute(purpose, positions, self._retries["scf"]))
            except GaveUp as error:
                raise GaveUp(f"no energy at the {purpose}: {error}") from None
