"""The relaxation of one start to its reference, with the three passes of VQM24.

The relaxation yields each engine call. To resume, it replays the calls of an interrupted attempt,
which rebuilds the optimizer's state, and computes only the calls that follow.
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
from optbench.geomopt.guided import GUIDE, GuideError, Proposal
from optbench.geomopt.guided_pass import StoppingRule, follow_guide
from optbench.geomopt.replay import OptimizationError, ReplayingOracle, Settings, Work
from optbench.geomopt.saddles import MOST_SADDLES
from optbench.geomopt.stepper import GeometricStepper, StepError

HESSIAN_EVERY = 20


class ReferenceRelaxation:
    """Iterating yields each new `Evaluation`, and last a `Termination`.

    `stopping_rule` may end the first optimization early. `predicted` then holds the minimum.
    """

    def __init__(
        self,
        start: Geometry,
        recipe: Recipe,
        engine_for: Callable[[EngineSpec], Engine],
        earlier: Sequence[Evaluation] = (),
        rough: bool = True,
        stopping_rule: StoppingRule | None = None,
    ) -> None:
        self.predicted: Proposal | None = None
        self.saddles_left = 0
        self._stopping_rule = stopping_rule
        self._first: Evaluation  # of the latest optimization
        self._guided = recipe.oracle.settings["level"] != GUIDE.settings["level"]
        self._start = start
        self._recipe = recipe
        self._retries = traits(recipe.oracle.engine).hard_cases
        evaluator = self.evaluator = ReplayingOracle(
            start, recipe.oracle, engine_for, earlier, rough
        )
        self._calls, self._compute = evaluator.calls, evaluator.compute

    def __iter__(self) -> Iterator[Evaluation | Termination | None]:
        try:
            termination = yield from self._relax()
        except OptimizationError as error:
            termination = Termination(0, failure=str(error))
        yield replace(termination, calls=len(self._calls))

    def _relax(self) -> Work[Termination]:
        """Optimize, and restart from a lower point whenever the result is a saddle point."""
        first, most_passes = (yield from self._on_own_grid(START, self._start.positions)), 1
        while True:
            self._first = first
            passes, last = yield from self._passes(first)
            if passes > 1 or not last.is_frame:
                last = yield from self._on_own_grid(END, last.positions)
            most_passes = max(passes, most_passes)
            lower, termination = yield from self._test_for_saddle(last, passes)
            if lower is None or self.saddles_left == MOST_SADDLES:
                return replace(termination, passes=most_passes, still_saddle=lower is not None)
            first, self._stopping_rule, self.predicted = lower, None, None
            self.saddles_left += 1

    def _test_for_saddle(
        self, frame: Evaluation, passes: int
    ) -> Work[tuple[Evaluation | None, Termination]]:
        """Return a lower point if the frame is a saddle point, and the termination if not."""
        start, frequencies = self._start, self._recipe.frequencies
        # A single bond has no saddle point, and a stored Hessian is a better test than the guide's.
        tested, problem = len(start) < 3, None
        if not (tested or (frequencies and self.evaluator.stored_purpose() == HESSIAN)):
            try:
                lower = yield from saddles.lower_by_guide(
                    start, frame, self._probe, guide_is_oracle=not self._guided
                )
                if lower is not None:
                    return lower, Termination(0)
                tested = True
            except (GuideError, OptimizationError) as error:
                problem = str(error)
        # An estimate cannot afford a Hessian.
        if not frequencies and (tested or self._stopping_rule):
            return None, Termination(0, saddle_test_failure=problem)
        found = None
        try:
            settings = self._retries.get("frequencies" if passes == 1 else "careful", {})
            hessian = yield from self._hessian(frame.positions, settings)
            if frequencies:
                found = vibrations.wavenumbers(start.numbers, frame.positions, hessian)
            lower = yield from saddles.lower_by_hessian(start, frame, hessian, self._probe)
        except OptimizationError as error:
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
        """Try each pass in turn. Return the number of passes used, and the converged frame."""
        problems = []
        for number, name in enumerate(PASSES, 1):
            settings = {} if number == 1 else self._retries["careful"]
            try:
                if number == 1 and self._guided:
                    return number, (yield from self._guided_pass(first))
                if number > 1:
                    first = yield from self._compute(name, self._lowest().positions, settings)
                return number, (yield from self._run_geometric(name, first, settings))
            except (OptimizationError, StepError) as error:
                problems.append(f"{name}: {error}")
        raise OptimizationError("; ".join(problems))

    def _guided_pass(self, first: Evaluation) -> Work[Evaluation]:
        """Take guided steps, and continue with geomeTRIC if the guide fails."""
        path = [first]
        try:
            limit = self._recipe.steps
            self.predicted = yield from follow_guide(
                self.evaluator, path, limit, self._stopping_rule
            )
            return path[-1]
        except GuideError:
            frame = path[-1]
        if frame.is_rough:
            frame = yield from self._compute(PASSES[0], frame.positions, {})
        return (yield from self._run_geometric(PASSES[0], frame, {}, taken=len(path) - 1))

    def _run_geometric(
        self, name: str, frame: Evaluation, settings: Settings, taken: int = 0
    ) -> Work[Evaluation]:
        """Let geomeTRIC take the steps that a pass has left."""
        cartesian = name == PASSES[2]
        limit = max(1, self._recipe.steps // 2) if cartesian else self._recipe.steps
        stepper = GeometricStepper(self._start)
        for step in range(taken, limit + 1):
            if cartesian and step % HESSIAN_EVERY == 0 and step < limit:
                hessian = yield from self._hessian(frame.positions, settings)
                stepper = GeometricStepper(self._start, hessian)
            positions = stepper.next_positions(frame.positions, frame.energy, frame.forces)
            if positions is None:
                return frame
            if step < limit:
                frame = yield from self._compute(name, positions, settings)
        raise OptimizationError.after(limit)

    def _lowest(self) -> Evaluation:
        """Return the lowest-energy step of the latest pass. Passes differ in their grids."""
        latest_run = self._calls[self._first.index :]
        steps = [call for call in latest_run if call.failure is None and call.purpose != HESSIAN]
        latest = [call for call in steps if call.purpose == steps[-1].purpose]
        return min(latest, key=lambda call: call.energy)

    def _hessian(self, positions: Floats, settings: Settings) -> Work[Floats]:
        forces = []
        for moved in vibrations.displaced(positions):
            forces.append((yield from self._compute(HESSIAN, moved, settings)).forces)
        return vibrations.hessian_from(forces)

    def _on_own_grid(self, purpose: str, positions: Floats) -> Work[Evaluation]:
        """Evaluate on the level's own grid, with a more robust SCF if the first one fails."""
        try:
            return (yield from self._compute(purpose, positions, {}))
        except OptimizationError:
            try:
                return (yield from self._compute(purpose, positions, self._retries["scf"]))
            except OptimizationError as error:
                raise OptimizationError(f"no energy at the {purpose}: {error}") from None
