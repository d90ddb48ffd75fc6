"""The settings of a DFT optimization, and the records that it yields. Units are eV and Å."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from optbench.conformer import Floats, Ints
from optbench.engines.base import FORCE_REVISION, EngineSpec, Failure, Result
from optbench.engines.registry import traits

START, END, HESSIAN = "start", "end", "hessian"
ROUGH = "rough"  # of `Engine.rough`: it steers the first pass, and is never a frame
PROBE = "probe"  # of the test for a saddle point; never a frame
PASSES = ("pass 1", "pass 2", "pass 3")


@dataclass(frozen=True)
class Recipe:
    """The settings that decide a reference set, apart from its molecules."""

    oracle: EngineSpec
    conformers: int = 10  # at most, for each SMILES
    seed: int = 0
    steps: int = 100  # of the first two passes; the third has half as many
    frequencies: bool = False


@dataclass(frozen=True, eq=False)
class Evaluation:
    """One energy and gradient. With a `failure`, the energy and forces are placeholders."""

    index: int  # among the calls for one start
    purpose: str  # START, ROUGH, one of PASSES, END, PROBE or HESSIAN
    positions: Floats
    energy: float
    forces: Floats
    failure: str | None = None
    log: str = ""
    force_revision: int = 1

    @classmethod
    def of(
        cls, index: int, purpose: str, positions: Floats, answer: Result | Failure
    ) -> Evaluation:
        """Return the record of an engine's answer."""
        if isinstance(answer, Failure):
            nothing = np.zeros_like(positions)
            return cls(index, purpose, positions, 0.0, nothing, answer.reason, answer.log)
        assert answer.forces is not None
        energy, forces = answer.energy, answer.forces
        return cls(index, purpose, positions, energy, forces, force_revision=FORCE_REVISION)

    def is_outdated(self, oracle: EngineSpec, numbers: Ints) -> bool:
        """Return whether the stored forces may have an error that a later release corrected."""
        suspect = self.force_revision < FORCE_REVISION and not (self.is_rough or self.failure)
        return suspect and traits(oracle.engine).had_wrong_forces(numbers, self.positions)

    @property
    def is_rough(self) -> bool:
        """Whether this is a rough gradient, which may exceed the oracle's stated error."""
        return self.purpose == ROUGH

    @property
    def is_frame(self) -> bool:
        """Whether this evaluation is on the path from the start to the optimized geometry."""
        return self.failure is None and self.purpose in (START, *PASSES, END)


@dataclass(frozen=True)
class Termination:
    """How an optimization ended. Without a failure, the last frame is the optimized geometry."""

    calls: int
    failure: str | None = None
    passes: int = 0
    wavenumbers: list[float] | None = None  # cm⁻¹, negative where imaginary
    frequency_failure: str | None = None
    still_saddle: bool = False  # it gave up leaving one saddle point after another
    saddle_test_failure: str | None = None  # why s_opt could not be tested
