"""The checks around every engine: inputs must fit its card, and outputs must be finite."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np
from ase.data import chemical_symbols

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, EngineSpec, Failure, Renewal, Result


class Wrapper(Engine):
    """An engine that wraps another, and delegates everything but `compute` to it."""

    def __init__(self, inner: Engine) -> None:
        self._inner = inner
        self.batch_atoms, self.energy_zero = inner.batch_atoms, inner.energy_zero

    def reset(self) -> None:
        self._inner.reset()

    def renew(self, how: Renewal | None) -> None:
        """Clear the state left by earlier molecules, by the method that `isolation` chose."""
        if isinstance(self._inner, Wrapper):
            self._inner.renew(how)
        else:
            self._inner.reset()

    def versions(self) -> dict[str, str]:
        return self._inner.versions()

    def memory_bytes(self, geometry: Geometry) -> int:
        return self._inner.memory_bytes(geometry)

    def least_memory_bytes(self, geometry: Geometry) -> int:
        return self._inner.least_memory_bytes(geometry)

    def relative_cost(self, geometry: Geometry) -> float:
        return self._inner.relative_cost(geometry)


class Guarded(Wrapper):
    """An engine whose every answer is a `Failure`, or a finite `Result` of the right shape."""

    def __init__(self, inner: Engine, spec: EngineSpec) -> None:
        super().__init__(inner)
        self._spec = spec
        self.energy_zero = spec.energy_zero or inner.energy_zero
        self.has_rough = inner.has_rough
        #: The notes of the results so far. A worker sends them on, and clears the set.
        self.notes: set[str] = set()

    def compute(
        self, geometries: Sequence[Geometry], *, forces: bool = True
    ) -> list[Result | Failure]:
        refusals = [refusal_of(self._spec, geometry) for geometry in geometries]
        allowed = [g for g, refusal in zip(geometries, refusals, strict=True) if refusal is None]
        answers = iter(self._inner.compute(allowed, forces=forces) if allowed else [])
        return [
            refusal or self._noted(checked(next(answers), geometry, forces))
            for geometry, refusal in zip(geometries, refusals, strict=True)
        ]

    def rough(self, geometry: Geometry) -> Result | Failure:
        return refusal_of(self._spec, geometry) or self._noted(
            checked(self._inner.rough(geometry), geometry, True)
        )

    def compute_with_budget(self, geometry: Geometry, forces: bool) -> Result | Failure:
        return refusal_of(self._spec, geometry) or self._noted(
            checked(self._inner.compute_with_budget(geometry, forces), geometry, forces)
        )

    def _noted(self, answer: Result | Failure) -> Result | Failure:
        if isinstance(answer, Result):
            self.notes.update(answer.notes)
        return answer


def refusal_of(spec: EngineSpec, geometry: Geometry) -> Failure | None:
    """Return the failure of a geometry that is not finite, or is outside the limits on a card."""
    if not _is_finite(geometry.positions):
        return Failure("non-finite positions")
    if spec.elements is not None and (
        foreign := _foreign(spec.elements, *geometry.numbers.tolist())
    ):
        return Failure(f"{spec.name} does not cover {foreign}")
    if spec.neutral_singlets_only and (geometry.charge, geometry.multiplicity) != (0, 1):
        return Failure(
            f"{spec.name} covers neutral singlets only, not charge {geometry.charge} with "
            f"multiplicity {geometry.multiplicity}"
        )
    if spec.closed_shells_only and geometry.multiplicity != 1:
        return Failure(
            f"{spec.name} covers closed shells only, not multiplicity {geometry.multiplicity}"
        )
    return None


@functools.lru_cache(4096)
def _foreign(elements: tuple[str, ...], *numbers: int) -> str:
    """Return the symbols of the atomic numbers that are not among some elements."""
    return ", ".join(sorted({chemical_symbols[z] for z in numbers} - {*elements}))


def _is_finite(array: Floats) -> bool:
    """Return whether every number is finite. A finite sum of squares shows that most quickly."""
    return math.isfinite(np.vdot(array, array)) or bool(np.isfinite(array).all())


def checked(answer: object, geometry: Geometry, with_forces: bool) -> Result | Failure:
    """Return an answer as a failure, or as a finite result of the right shape."""
    if isinstance(answer, Failure):
        return answer
    if not isinstance(answer, Result):
        return Failure(f"the calculator gave a {type(answer).__name__}, not a Result")
    try:
        energy = np.asarray(answer.energy, dtype=np.float64)
        forces = np.array(answer.forces, dtype=np.float64) if with_forces else None
    except (TypeError, ValueError, RuntimeError) as error:
        return Failure(f"the calculator's answer is not an array of numbers: {error}")
    if energy.size != 1:
        return Failure(f"the energy has shape {energy.shape}, and should be one number")
    if forces is not None and forces.shape != (len(geometry), 3):
        return Failure(f"the forces have shape {forces.shape}, and should have {len(geometry), 3}")
    if forces is not None and not _is_finite(forces):
        return Failure("non-finite forces")
    if not math.isfinite(energy.item()):
        return Failure("non-finite energy")
    return Result(energy.item(), forces, tuple(map(str, answer.notes)))
