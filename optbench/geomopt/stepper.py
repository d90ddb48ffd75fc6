"""geomeTRIC's optimizer, step by step: it is given each gradient, and returns the next geometry."""

from __future__ import annotations

import contextlib
import functools
import logging
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from ase.data import chemical_symbols, covalent_radii
from geometric import engine, internal, molecule, nifty, optimize, params

from optbench.chem.internal import angles, changes, distances, torsions
from optbench.conformer import Floats, Geometry, Ints
from optbench.geomopt.convergence import converged, is_flat
from optbench.units import BOHR, HARTREE

_SOFTEST_MODE = 1e-3  # Hartree/Bohr², for a computed Hessian
_LEAST_SINE = 0.01  # of an angle that is not straight
_MEASURES = {2: distances, 3: angles, 4: torsions}  # by the number of atoms
_ATOM_NAMES = {
    internal.Distance: "ab",
    internal.Angle: "abc",
    internal.Dihedral: "abcd",
    internal.OutOfPlane: "abcd",
}

nifty.logger.setLevel(logging.ERROR)


class StepError(Exception):
    """geomeTRIC cannot take a step from the current geometry."""


class _Given(engine.Engine):
    """Hands geomeTRIC a result that is already computed."""

    result: dict[str, Any]

    def calc(self, *_: Any, **__: Any) -> dict[str, Any]:
        return self.result


class _VectorizedCoordinates(internal.DelocalizedInternalCoordinates):
    """geomeTRIC's coordinates, with all bonds, angles and torsions measured at once.

    geomeTRIC measures them one by one, which takes longer than the gradients of xTB do.
    """

    def calculate(self, coords: Floats) -> Floats:
        values = np.zeros(len(self.Prims.Internals))
        for rows, atoms in self._usual():
            values[rows] = _MEASURES[atoms.shape[1]](coords.reshape(-1, 3), atoms)[0]
        for row, primitive in self._others():
            values[row] = primitive.value(coords)
        return np.asarray(values @ self.Vecs)

    def calcDiff(self, coord1: Floats, coord2: Floats) -> Floats:
        found = np.zeros(len(self.Prims.Internals))
        for rows, atoms in self._usual():
            found[rows] = changes(coord2.reshape(-1, 3), coord1.reshape(-1, 3), atoms)
        for row, primitive in self._others():
            found[row] = primitive.calcDiff(coord1, coord2)
        return np.asarray(found @ self.Vecs)

    def derivatives(self, coords: Floats) -> Floats:
        positions = coords.reshape(-1, 3)
        found = np.zeros((len(self.Prims.Internals), *positions.shape))
        for rows, atoms in self._usual():
            corners = (atoms[:, first : first + 3] for first in range(atoms.shape[1] - 2))
            if any((np.sin(angles(positions, each)[0]) < _LEAST_SINE).any() for each in corners):
                return np.asarray(super().derivatives(coords))  # it has rules for straight angles
            found[rows[:, None], atoms] = _MEASURES[atoms.shape[1]](positions, atoms)[1]
        for row, primitive in self._others():
            primitive.value(coords)  # a rotation keeps what its derivative needs
            found[row] = primitive.derivative(coords)
        return np.tensordot(self.Vecs, found, axes=(0, 0))

    def _usual(self) -> Iterator[tuple[Ints, Ints]]:
        """Yield the places among the primitives, and the atoms, of each kind in `_ATOM_NAMES`."""
        primitives = self.Prims.Internals
        for kind, names in _ATOM_NAMES.items():
            if rows := [row for row, each in enumerate(primitives) if type(each) is kind]:
                atoms_of = operator.attrgetter(*names)
                yield np.array(rows), np.array([atoms_of(primitives[row]) for row in rows])

    def _others(self) -> Iterator[tuple[int, Any]]:
        return (
            each for each in enumerate(self.Prims.Internals) if type(each[1]) not in _ATOM_NAMES
        )


class _SoftTorsions(_VectorizedCoordinates):
    """TRIC coordinates whose guess Hessian lets single bonds turn freely.

    geomeTRIC gives every torsion the stiffness of a double bond. Scaling it by the bond's length
    (Schlegel's rule) saves about a quarter of the gradients on small drugs.
    """

    def guess_hessian(self, coords: Floats) -> Floats:
        stiffness = self.Prims.guess_hessian(coords).diagonal().copy()
        bohr = coords.reshape(-1, 3)
        radii = covalent_radii[[chemical_symbols.index(name) for name in self.Prims.elem]] / BOHR
        for index, primitive in enumerate(self.Prims.Internals):
            if isinstance(primitive, internal.Dihedral):
                b, c = primitive.b, primitive.c
                shortening = max(0.0, radii[b] + radii[c] - np.linalg.norm(bohr[b] - bohr[c]))
                stiffness[index] = min(stiffness[index], 0.0023 + 0.07 * shortening)
        hessian: Floats = (self.Vecs.T * stiffness) @ self.Vecs
        return hessian


class GeometricDriver:
    """Runs geomeTRIC's `Optimizer` on results that the caller computes. It never stops by itself.

    `coordinates` makes the coordinate system of a geomeTRIC molecule, and `settings` are
    geomeTRIC's `OptParams`.
    """

    def __init__(self, numbers: Ints, coordinates: Callable[[Any], Any], settings: Any) -> None:
        self._numbers, self._coordinates, self._settings = numbers, coordinates, settings
        self._optimizer: Any = None

    def step(self, positions: Floats, energy: float, forces: Floats) -> Floats:
        """Return the next positions, given the latest frame.

        The frame may differ slightly from the positions last returned, so that stored frames can
        be replayed on a machine that rounds differently.
        """
        self._take(positions.ravel() / BOHR, energy / HARTREE, -forces.ravel() * BOHR / HARTREE)
        optimizer = self._optimizer
        for _ in range(5):  # a step is skipped when the coordinates have to be rebuilt
            optimizer.step()
            if optimizer.state == optimize.OPT_STATE.NEEDS_EVALUATION:
                break
        else:
            raise StepError("no step can be taken")
        for system in (optimizer.IC, getattr(optimizer.IC, "Prims", optimizer.IC)):
            system.clearCache()  # it would keep the Wilson matrix of every geometry that it tried
        following: Floats = optimizer.X.reshape(-1, 3) * BOHR
        return following

    def _take(self, bohr: Floats, energy: float, gradient: Floats) -> None:
        first = self._optimizer is None
        if first:
            self._optimizer = self._create(bohr)
        optimizer = self._optimizer
        if not first:
            optimizer.Y += optimizer.IC.calcDiff(bohr, optimizer.X)
            optimizer.X = bohr
        optimizer.engine.result = {"energy": energy, "gradient": gradient}
        optimizer.calcEnergyForce()
        if first:
            optimizer.prepareFirstStep()
        else:
            optimizer.evaluateStep()

    def _create(self, bohr: Floats) -> Any:
        system = molecule.Molecule()
        system.elem = [chemical_symbols[number] for number in self._numbers]
        system.xyzs = [bohr.reshape(-1, 3) * BOHR]
        system.build_topology()
        coordinates = self._coordinates(system)
        return optimize.Optimizer(
            bohr, system, coordinates, _Given(system), "", self._settings, print_info=False
        )


class GeometricStepper:
    """Optimizes one start in internal coordinates or, given a Hessian in eV/Å², Cartesian ones."""

    def __init__(self, start: Geometry, hessian: Floats | None = None) -> None:
        settings = params.OptParams(
            trust=0.2,
            subfrctor=2,  # a DFT grid leaves a net torque, which no step can remove
            frequency=False,
            maxiter=10**9,  # the caller counts the steps,
            convergence_energy=0.0,  # and `next_positions` decides on convergence
        )
        coordinates: Callable[[Any], Any] = functools.partial(_SoftTorsions, build=True)
        if hessian is not None:
            coordinates = internal.CartesianCoordinates
            with _step_errors():
                curvatures, modes = np.linalg.eigh(hessian * BOHR**2 / HARTREE)
            settings.hess_data = (modes * np.maximum(abs(curvatures), _SOFTEST_MODE)) @ modes.T
        self._driver = GeometricDriver(start.numbers, coordinates, settings)

    def next_positions(self, positions: Floats, energy: float, forces: Floats) -> Floats | None:
        """Return the next positions from the latest frame, or None if the frame is converged."""
        if is_flat(positions, forces):
            return None
        with _step_errors():
            following = self._driver.step(positions, energy, forces)
        return None if converged(positions, forces, following) else following


@contextlib.contextmanager
def _step_errors() -> Iterator[None]:
    """Turn the many errors that geomeTRIC raises on odd geometries into a `StepError`."""
    try:
        yield
    except (MemoryError, StepError):
        raise
    except Exception as error:
        raise StepError(" ".join(f"{type(error).__name__}: {error}".split())) from error
