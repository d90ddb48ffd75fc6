"""Finding a way down from a saddle point, which an optimizer with gradients alone never leaves.

A full DFT Hessian costs six gradients for each atom. In its place, one DFT gradient is taken where
every torsion, pyramid and linear angle is displaced at once. The difference between DFT and the
guide is mostly local, so this one gradient corrects the guide's curvature along each of them. The
corrected Hessian names the imaginary modes, and DFT's own energy decides whether one leads down.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from optbench.chem.internal import InternalCoordinates, without_rigid_motion
from optbench.chem.rmsd import superposed
from optbench.conformer import Floats, Geometry
from optbench.geomopt import vibrations
from optbench.geomopt.coordinates import Coordinates, Held, Point
from optbench.geomopt.evaluations import Evaluation
from optbench.geomopt.guided import create_guide, guide_at, guide_errors
from optbench.geomopt.replay import Work
from optbench.units import KCAL_PER_MOL

Probe = Callable[[Floats], Work[Evaluation]]  # computes the oracle's energy and forces at positions

MOST_SADDLES = 6  # the most saddle points that one relaxation tries to escape
_LOWER = 0.001 * KCAL_PER_MOL  # a smaller fall in energy is taken for noise
_SUSPECT = -10.0  # cm⁻¹: a mode below this is tried
_MOST_TRIALS = 3  # DFT gradients along suspect modes
_LENGTHS = (0.15, 0.3, 0.6, 1.0)  # of a step along a mode, as parts of the coordinates' reach
# What a probe changes: a single bond's torsion, a pyramid's volume and a linear angle.
_TURN, _PYRAMID, _BEND = 0.1, 0.15, 0.03
_PROBE_PENALTY = 0.1  # eV: the penalty for missing one of those changes altogether
_PROBE_DRAWS = 64
_SINGLE_BOND = 0.06  # eV: the stiffness of a torsion about it, in `Coordinates`
_CARBON = 6
_HELD_CURVATURE = 1e4  # eV/rad², which keeps a held dihedral out of the soft modes

# For each kind of coordinate, in eV, Å and radians: by how much the guide's force constant may be
# wrong, and the force along it that a probe may meet for other reasons, such as coupling and noise.
_PRIOR = np.array(
    [
        [0.03, 0.001],  # a torsion about a single bond
        [3.00, 0.030],  # a bond
        [0.50, 0.010],  # an angle
        [0.50, 0.001],  # a pyramid
        [0.50, 0.002],  # a linear angle
        [0.003, 0.001],  # an atom's own
    ]
)


def lower_by_guide(
    start: Geometry,
    frame: Evaluation,
    probe: Probe,
    *,
    guide_is_oracle: bool = False,
    held: Held = (),
) -> Work[Evaluation | None]:
    """Return a lower point along an imaginary mode of the corrected guide, if there is one.

    With `held` dihedrals, the modes are those of the Lagrangian that keep them. Raise `GuideError`
    if the guide fails on this molecule.
    """
    with guide_errors():
        around = _Neighbourhood(start.moved_to(frame.positions), held)
        surface = _CorrectedGuide(around, frame)
    forces = []
    for moved in vibrations.displaced(frame.positions):
        forces.append(surface.forces(moved))
        yield None
    hessian = vibrations.hessian_from(forces)
    if not guide_is_oracle and (positions := around.all_displaced()) is not None:
        surface.add((yield from probe(positions)))
    for _ in range(_MOST_TRIALS):
        with guide_errors():
            best = _best_step(around, surface, hessian + surface.fitted_hessian())
        if best is None:
            break
        trial = yield from probe(best)
        if is_lower(trial.energy, frame.energy):
            return trial
        surface.add(trial)
    return None


def lower_by_hessian(
    start: Geometry, frame: Evaluation, hessian: Floats, probe: Probe
) -> Work[Evaluation | None]:
    """Return a lower point along an imaginary mode of the oracle's own Hessian, if there is one."""
    for positions in trials_along(start, frame, hessian):
        trial = yield from probe(positions)
        if is_lower(trial.energy, frame.energy):
            return trial
    return None


def trials_along(
    start: Geometry, frame: Evaluation, hessian: Floats, held: Held = ()
) -> list[Floats]:
    """Return a far and a near point along each of the most imaginary modes that keep `held`."""
    around, trials = _Neighbourhood(start.moved_to(frame.positions), held), []
    for mode in around.imaginary_modes(hessian)[:_MOST_TRIALS]:
        downhill = mode if (mode * frame.forces).sum() >= 0 else -mode
        trials += [around.along(downhill, length) for length in (_LENGTHS[2], _LENGTHS[0])]
    return [positions for positions in trials if positions is not None]


def is_lower(energy: float, other: float) -> bool:
    """Return whether an energy lies below another by more than noise."""
    return energy < other - _LOWER


def _best_step(around: _Neighbourhood, surface: _CorrectedGuide, hessian: Floats) -> Floats | None:
    """Return a low point of the surface along a mode on which it is concave.

    The nearest point with at least half the best gain wins, as the fit is less certain far out.
    """
    steps = []
    for mode in around.imaginary_modes(hessian):
        concave = False
        for length in _LENGTHS:
            both = (around.along(mode, length), around.along(-mode, length))
            ends = [(surface.rise(end), end) for end in both if end is not None]
            concave = concave or sum(rise for rise, _ in ends) < 0
            steps += [(length, rise, end) for rise, end in ends if concave and rise < -_LOWER]
    if not steps:
        return None
    lowest = min(rise for _, rise, _ in steps)
    return min((step for step in steps if step[1] <= lowest / 2), key=lambda step: step[:2])[2]


class _Neighbourhood:
    """Steps from one geometry, along internal coordinates so that bonds keep their length."""

    def __init__(self, geometry: Geometry, held: Held = ()) -> None:
        self.geometry = geometry
        self.coordinates = Coordinates(
            geometry.numbers, geometry.positions, InternalCoordinates(geometry), held=held
        )
        self.terms = self.coordinates.terms
        self.point = Point(self.coordinates, geometry.positions)
        terms = self.terms
        counts = [*map(len, (terms.torsions, terms.bonds, terms.angles, terms.pyramids))]
        self.ends = np.cumsum([*counts, 3 * len(terms.lines), geometry.positions.size])  # of kinds

    def imaginary_modes(self, hessian: Floats) -> list[Floats]:
        """Return the Cartesian displacements of the suspect modes, the most imaginary first."""
        held = self.point.matrix.toarray()[: self.coordinates.n_held]
        hessian = hessian + _HELD_CURVATURE * held.T @ held
        found = vibrations.normal_modes(self.geometry.numbers, self.geometry.positions, hessian)
        return [mode for wavenumber, mode in found if wavenumber < _SUSPECT]

    def along(self, direction: Floats, length: float) -> Floats | None:
        """Return the positions at which the furthest coordinate has gone `length` of its reach."""
        change = self.point.matrix @ direction.ravel()
        change *= length / abs(change / self.coordinates.reach).max()
        positions = superposed(self.point.moved_by(change).positions, self.geometry.positions)
        return positions if self.terms.defined_at(positions) else None

    def all_displaced(self) -> Floats | None:
        """Return positions with every soft coordinate displaced, or None if none is soft.

        Ring closure lets some patterns of signs cancel, so this is the pattern, of a seeded few,
        with the largest product of the changes.
        """
        rows = self._soft_coordinates()
        if not len(rows):
            return None
        matrix = self.point.matrix.toarray()
        stiffness = (matrix.T * self.coordinates.stiffness) @ matrix
        steps = np.linalg.solve(stiffness + _PROBE_PENALTY * rows.T @ rows, _PROBE_PENALTY * rows.T)
        random = np.random.RandomState(0)  # its stream is the same in every NumPy release
        draws = random.choice([-1.0, 1.0], (_PROBE_DRAWS, len(rows))) @ steps.T
        step = draws[np.argmax(np.log(abs(draws @ rows.T) + 1e-6).sum(axis=1))]
        return superposed(self.point.moved_by(matrix @ step).positions, self.geometry.positions)

    def _soft_coordinates(self) -> Floats:
        """Return the Jacobian of the turns about bonds, pyramids and linear angles.

        Each is in units of the change that a probe should make in it.
        """
        terms, geometry = self.terms, self.geometry
        turns, _, _, pyramids, lines, _ = np.split(self.point.matrix.toarray(), self.ends[:-1])
        free = slice(self.coordinates.n_held, len(terms.torsions))
        axes, stiffness = terms.torsions[free, 1:3], self.coordinates.stiffness[free]
        turns = turns[free] * np.sqrt(stiffness / _SINGLE_BOND)[:, None] / _TURN
        about = [turns[(axes == axis).all(axis=1)].mean(axis=0) for axis in np.unique(axes, axis=0)]
        # In a neutral closed shell, a carbon with three neighbours has a double bond and is flat.
        closed = (geometry.charge, geometry.multiplicity) == (0, 1)
        inverts = (geometry.numbers[terms.pyramids[:, 0]] != _CARBON) | (not closed)
        return np.vstack([*about, pyramids[inverts] / _PYRAMID, lines / _BEND])


class _CorrectedGuide:
    """The guide plus Σ c q + ½ k q² over the changes q in the internal coordinates from a frame.

    The slopes c give it the oracle's forces at the frame. The force constants k are the posterior
    mean of a Bayesian linear regression on the oracle's forces at the probes.
    """

    def __init__(self, around: _Neighbourhood, frame: Evaluation) -> None:
        self._around, self._guide = around, create_guide()
        self._guide_energy, gradient = self.guide_at(frame.positions)
        misfit = without_rigid_motion(frame.positions, -frame.forces - gradient)
        self._slopes = around.point.internal_gradient(misfit)
        self._multipliers = around.point.internal_gradient(-frame.forces)  # of the held dihedrals
        self._multipliers[around.coordinates.n_held :] = 0.0
        prior = np.repeat(_PRIOR, np.diff(around.ends, prepend=0), axis=0)
        torsions = around.ends[0]
        prior[:torsions] *= np.sqrt(around.coordinates.stiffness[:torsions, None] / _SINGLE_BOND)
        self._spread, self._noise = prior.T
        self._constants = np.zeros_like(self._slopes)
        self._precision = np.eye(len(self._slopes))  # of k in units of its spread
        self._evidence = np.zeros_like(self._slopes)

    def guide_at(self, positions: Floats) -> tuple[float, Floats]:
        return guide_at(self._guide, self._around.geometry.moved_to(positions))

    def add(self, probe: Evaluation) -> None:
        """Fit the force constants to one more probe."""
        misfit = -probe.forces - self.guide_at(probe.positions)[1]
        change, matrix = self._measure(probe.positions)
        left = without_rigid_motion(probe.positions, misfit).ravel() - self._slopes @ matrix
        design = matrix.T * (change * self._spread)
        noise = (matrix.T * self._noise**2) @ matrix
        weighted = np.linalg.solve(noise, design).T
        self._precision += weighted @ design
        self._evidence += weighted @ left
        self._constants = self._spread * np.linalg.solve(self._precision, self._evidence)

    def forces(self, positions: Floats) -> Floats:
        """Return the forces before any probe is added, with those that hold any dihedral."""
        matrix = self._around.coordinates.measure(positions)[1].toarray()
        slope = (self._slopes - self._multipliers) @ matrix
        forces: Floats = -self.guide_at(positions)[1] - slope.reshape(-1, 3)
        return forces

    def fitted_hessian(self) -> Floats:
        """Return what the probes add to the Hessian at the frame."""
        matrix = self._around.point.matrix.toarray()
        hessian: Floats = (matrix.T * self._constants) @ matrix
        return hessian

    def rise(self, positions: Floats) -> float:
        """Return the energy at these positions minus the frame's."""
        change, _ = self._measure(positions)
        correction = (self._slopes + self._constants * change / 2) @ change
        return self.guide_at(positions)[0] - self._guide_energy + float(correction)

    def _measure(self, positions: Floats) -> tuple[Floats, Floats]:
        there = Point(self._around.coordinates, positions)
        return there.change_from(self._around.point), there.matrix.toarray()
