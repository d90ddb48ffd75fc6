"""Resuming an optimization from its stored oracle evaluations.

Stored evaluations are replayed while they last, which rebuilds the optimizer's state. Only those
that follow are computed.
"""

from __future__ import annotations

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, TypeVar

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, EngineSpec
from optbench.geomopt.evaluations import PASSES, ROUGH, Evaluation
from optbench.wording import counted

T = TypeVar("T")
Work = Generator[Evaluation | None, None, T]  # it yields each new evaluation, or None to idle
Settings = Mapping[str, Any]


class OptimizationError(Exception):
    """A pass, or the whole relaxation, cannot go on."""

    @classmethod
    def after(cls, steps: int) -> OptimizationError:
        """Return the error of a pass that has reached its step limit."""
        return cls(f"not converged in {counted(steps, 'step')}")


class ReplayingOracle:
    """Evaluates the oracle for one start, or replays it, and keeps each result in `calls`."""

    def __init__(
        self,
        start: Geometry,
        oracle: EngineSpec,
        engine_for: Callable[[EngineSpec], Engine],
        earlier: Sequence[Evaluation],
        rough: bool = True,
    ) -> None:
        self.start = start
        self.calls: list[Evaluation] = []
        self.next_purpose: str | None = None  # set while it pauses before a call, stored or new
        self._rough = rough
        self._oracle = oracle
        self._engine_for = engine_for
        self._engine: tuple[Settings, Engine] | None = None
        self._earlier = tuple(
            takewhile(lambda call: not call.is_outdated(oracle, start.numbers), earlier)
        )

    def stored_purpose(self) -> str | None:
        """Return the purpose of the next stored call, or None if no stored call is left."""
        index = len(self.calls)
        return self._earlier[index].purpose if index < len(self._earlier) else None

    def rough_is_stored(self) -> bool:
        """Return whether a stored rough call is still to be replayed in this pass."""
        ahead = (call.purpose for call in self._earlier[len(self.calls) :])
        return next((purpose for purpose in ahead if purpose != PASSES[0]), None) == ROUGH

    def has_rough(self) -> bool:
        """Return whether the engine has rough gradients, and none of them has failed."""
        failed = any(call.is_rough and call.failure is not None for call in self.calls)
        return self._rough and not failed and self._engine_with({}).has_rough

    def compute(self, purpose: str, positions: Floats, settings: Settings) -> Work[Evaluation]:
        """Replay the next stored call if its purpose matches, or else evaluate `positions`.

        A failure raises `OptimizationError`, but a failed rough call is returned.
        """
        index, self.next_purpose = len(self.calls), purpose
        yield None
        self.next_purpose = None
        if self.stored_purpose() == purpose:
            call = self._earlier[index]
        else:
            self._earlier = ()
            engine, geometry = self._engine_with(settings), self.start.moved_to(positions)
            answer = engine.rough(geometry) if purpose == ROUGH else engine.compute([geometry])[0]
            call = Evaluation.of(index, purpose, positions, answer)
            yield call
        self.calls.append(call)
        if call.failure is not None and not call.is_rough:
            raise OptimizationError(call.failure)
        return call

    def _engine_with(self, settings: Settings) -> Engine:
        """Keep the engine between calls, so that each SCF starts from the last density."""
        if self._engine is None or self._engine[0] != settings:
            self._engine = None  # frees its memory first
            spec = replace(self._oracle, settings={**self._oracle.settings, **settings})
            self._engine = settings, self._engine_for(spec)
        return self._engine[1]
