"""Guided relaxations with dihedrals held, for the frames of one scan.

Each frame begins with what its neighbours have taught: the correction to the guide, the
minimizer's Hessian and, through one engine, the orbitals. Its first gradient is therefore taken
close to its minimum.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial.distance import pdist

from optbench.chem import internal
from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, EngineSpec
from optbench.engines.registry import traits
from optbench.geomopt import saddles
from optbench.geomopt.convergence import converged, has_small_forces
from optbench.geomopt.coordinates import Held
from optbench.geomopt.evaluations import PROBE, Evaluation, Recipe
from optbench.geomopt.guided import (
    GUIDE,
    GuidedStepper,
    GuideError,
    create_guide,
    difference_from,
    guide_at,
)
from optbench.geomopt.kriging import Observation
from optbench.geomopt.replay import OptimizationError, ReplayingOracle, Work

_RECALLED = 7  # results of earlier frames that a relaxation begins with
_SETTLED = 1e-4  # eV: a frame with small forces is done if the next step would gain less
_GUESS_SETTLED, _GUESS_ROUNDS = 3e-4, 30  # eV, and a count: for the search before any gradient
_OPTIMISM = 3.0  # a relaxation may yet gain this many times what the next step should


@dataclass(frozen=True, eq=False)
class HeldMinimum:
    """Where a relaxation with held dihedrals ended, in eV and Å."""

    positions: Floats
    energy: float
    forces: Floats  # the oracle's, with the torque on the dihedrals
    still_saddle: bool = False  # it gave up leaving one saddle point after another
    saddle_test_failure: str | None = None


class HeldRelaxer:
    """Relaxes frames of one molecule. Its methods yield each new `Evaluation`, as a build needs.

    `hessian` is that of the latest relaxation, in internal coordinates.
    """

    def __init__(
        self,
        molecule: Geometry,
        held: Held,
        recipe: Recipe,
        engine_for: Callable[[EngineSpec], Engine],
        earlier: Sequence[Evaluation] = (),
    ) -> None:
        self._molecule, self._held, self._steps = molecule, held, recipe.steps
        self._oracle = ReplayingOracle(molecule, recipe.oracle, engine_for, earlier)
        self._robust_scf = traits(recipe.oracle.engine).hard_cases["scf"]
        self._guide_is_oracle = recipe.oracle.settings["level"] == GUIDE.settings["level"]
        self._guide = create_guide()
        self._differences: list[Observation] = []  # DFT minus the guide, at every frame so far
        self.hessian: Floats | None = None

    @property
    def n_gradients(self) -> int:
        """The number of the oracle's gradients so far."""
        return len(self._oracle.calls)

    def relax(
        self,
        start: Floats,
        name: str,
        known: Callable[[Floats], HeldMinimum | None] = lambda positions: None,
        ceiling: float = math.inf,
    ) -> Work[HeldMinimum | None]:
        """Return the minimum with the start's dihedrals, or None if it lies above `ceiling`.

        Stored evaluations are replayed only for the frame of the same `name`. If `known` returns a
        minimum for some positions on the way, that is the answer. Raise `OptimizationError` or
        `GuideError` if the relaxation fails.
        """
        stepper = self._stepper(start)
        positions = yield from self._descend_model(stepper, start)
        if minimum := known(positions):
            self.hessian = stepper.minimizer.hessian
            return minimum
        frame = yield from self._evaluate(f"step, {name}", positions)
        for _ in range(saddles.MOST_SADDLES + 1):
            end = yield from self._descend(stepper, frame, name, known, ceiling)
            self.hessian = stepper.minimizer.hessian
            if not isinstance(end, Evaluation):
                return end
            reached = HeldMinimum(end.positions, end.energy, end.forces)
            try:
                lower = yield from saddles.lower_by_guide(
                    self._molecule,
                    end,
                    lambda positions: self._evaluate(f"{PROBE}, {name}", positions),
                    guide_is_oracle=self._guide_is_oracle,
                    held=self._held,
                )
            except (GuideError, OptimizationError) as error:
                return replace(reached, saddle_test_failure=str(error))
            if lower is None:
                return reached
            frame = lower
        return replace(reached, still_saddle=True)

    def learn(self, positions: Floats, energy: float, forces: Floats) -> None:
        """Keep a result of the oracle, for the relaxations that follow."""
        if not self._guide_is_oracle:
            guide = guide_at(self._guide, self._molecule.moved_to(positions))
            self._differences.append(difference_from(guide, positions, energy, forces))

    def _stepper(self, start: Floats) -> GuidedStepper:
        """Return a stepper that knows the results nearest to a start."""
        shape = pdist(start)
        nearest = sorted(
            self._differences, key=lambda d: -np.square(pdist(d.positions) - shape).sum()
        )
        stepper = GuidedStepper(self._molecule.moved_to(start), self._guide, self._held)
        stepper.recall(nearest[-_RECALLED:], self.hessian)
        return stepper

    def _descend_model(self, stepper: GuidedStepper, positions: Floats) -> Work[Floats]:
        """Return the minimum of the corrected guide, which costs no gradient of the oracle."""
        for _ in range(_GUESS_ROUNDS):
            proposal = stepper.propose(positions)
            positions = proposal.positions
            yield None
            if proposal.gain < _GUESS_SETTLED:
                break
        return positions

    def _descend(
        self,
        stepper: GuidedStepper,
        frame: Evaluation,
        name: str,
        known: Callable[[Floats], HeldMinimum | None],
        ceiling: float,
    ) -> Work[Evaluation | HeldMinimum | None]:
        """Return the converged evaluation, or a known minimum, or None above the `ceiling`."""
        for step in range(self._steps + 1):
            if self._guide_is_oracle:
                proposal = stepper.propose(frame.positions)
            else:
                stepper.tell(frame.positions, frame.energy, frame.forces)
                proposal = stepper.propose()
            free = self._free_forces(frame)
            is_settled = proposal.gain < _SETTLED and has_small_forces(frame.positions, free)
            if is_settled or converged(frame.positions, free, proposal.positions):
                return frame
            if minimum := known(proposal.positions):
                return minimum
            if frame.energy - _OPTIMISM * proposal.gain > ceiling:
                return None
            if step < self._steps:
                frame = yield from self._evaluate(f"step, {name}", proposal.positions)
        raise OptimizationError.after(self._steps)

    def _free_forces(self, frame: Evaluation) -> Floats:
        """Return the forces without their part along the gradients of the held dihedrals."""
        atoms = np.array(self._held)
        parts = [(atoms, internal.torsions(frame.positions, atoms))]
        normals = internal.stacked(len(frame.positions), parts)[1].toarray().T
        along = normals @ np.linalg.lstsq(normals, frame.forces.ravel(), rcond=None)[0]
        return np.asarray(frame.forces - along.reshape(-1, 3))

    def _evaluate(self, purpose: str, positions: Floats) -> Work[Evaluation]:
        """Compute or replay a gradient, with a more robust SCF if the first one fails."""
        try:
            call = yield from self._oracle.compute(purpose, positions, {})
        except OptimizationError:
            call = yield from self._oracle.compute(purpose, positions, self._robust_scf)
        self.learn(call.positions, call.energy, call.forces)
        return call
