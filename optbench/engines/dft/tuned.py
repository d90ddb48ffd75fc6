"""The fast path for closed shells: iterate on a cheap model, and evaluate its orbitals exactly.

An exact evaluation gives the energy, and the Fock matrix on the occupied orbitals. What the model
got wrong there is added to it as a fixed correction, so that more cheap iterations lead on towards
the exact solution. The energy gained on that last stretch is of second order.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from pyscf import gto
from pyscf.grad.rhf import grad_nuc

from optbench.conformer import Floats
from optbench.engines.dft import guess, shells
from optbench.engines.dft.exchange import Evaluation, Exchange
from optbench.engines.dft.fitting import Fitting
from optbench.engines.dft.frames import BondFrames, principal_frame, with_turning_grid
from optbench.engines.dft.model import SMALL_GAP, Model
from optbench.engines.dft.overlap import Overlap
from optbench.engines.dft.pairs import Pairs
from optbench.engines.dft.quadrature import Integral, Quadrature
from optbench.engines.dft.settings import Settings
from optbench.engines.dft.solution import Correction, NotConverged, Solution
from optbench.engines.dft.vv10 import Nonlocal
from optbench.engines.dft.workspace import Workspace

_FUNCTION_THRESHOLD = 1e-8
_EXACT_EVALUATIONS = 5
# Norms of the orbital gradient, in Hartree.
_FIRST_TOLERANCE = 3e-2  # before the model has been corrected
_ENERGY_TOLERANCE = 8e-3
_SMALL_GAP_TOLERANCE = 3e-4  # as a small gradient may then hide a large gain
_FORCE_TOLERANCE = 2e-4
_ROUGH_TOLERANCE = 1e-3
_FORCE_RESIDUAL = 1.5e-3  # the most that an exact evaluation may find, for its forces to count
_LARGEST_GAIN = 2e-3  # Hartree: beyond this a second-order estimate is checked
_LARGEST_DRIFT = 6e-2  # up to which a correction holds: its error is about a fortieth of the drift


class Tuned:
    """One geometry's calculation, started from a nearby solution if there is one."""

    def __init__(
        self,
        mol: gto.Mole,
        settings: Settings,
        log: list[str],
        previous: Solution | None,
        workspace: Workspace,
    ) -> None:
        method = settings.method
        self.mol, self.settings, self.log = mol, settings, log
        self.overlap, self.frames, self.pairs = Overlap(mol), BondFrames(mol), Pairs(mol)
        self._warm = previous is not None and previous.orbitals is not None
        self._correction = previous.correction if previous else None
        if previous is None or previous.orbitals is None:
            self._start = guess.from_atoms(mol)
        else:
            turned = self._turning(previous.positions) @ previous.orbitals
            self._start = self.overlap.orthonormalized(turned)
        self.fitting = Fitting(mol, method.fitting, self.pairs, workspace)
        self.model = Model(mol, method.functional.libxc, self.fitting, self.overlap, self.frames)

    def rough(self) -> Solution:
        """Return the energy and gradient of the model itself."""
        model = self.model
        self._begin()
        self._converge(_ROUGH_TOLERANCE)
        integral = model.quadrature.integrate(model.latest.density, gradient=True)
        found = model.exchange.evaluate(model.latest.orbitals)
        energy = self._energy(integral, found) + self._last_gain()
        gradient = self._gradient(integral, model.exchange, found)
        gradient += self.frames.gradient(self.mol.atom_coords(), integral.torques)
        return self._solution(energy, gradient, self._correction)

    def solve(self, forces: bool) -> Solution:
        """Return the exact energy and, if asked, its gradient."""
        mol, model, functional = self.mol, self.model, self.settings.method.functional
        if self._correction:
            turning = self._turning(self._correction.positions)
            model.correction = turning @ self._correction.matrix @ turning.T
        self._begin()
        drift = self._correction.drift if self._correction else np.inf
        corrected = drift < _LARGEST_DRIFT
        tolerance = _FORCE_TOLERANCE if forces else _ENERGY_TOLERANCE
        # There is no use in converging far beyond the correction's own error.
        self._converge(max(tolerance, drift / 100) if corrected else _FIRST_TOLERANCE)
        largest_gain = _LARGEST_GAIN
        if not forces and model.canonical().gaps.min(initial=np.inf) < SMALL_GAP:
            tolerance, largest_gain = _SMALL_GAP_TOLERANCE, _LARGEST_GAIN / 20
        grid, axes = self.settings.grid, np.broadcast_to(principal_frame(mol)[-1], (mol.natm, 3, 3))
        quadrature = Quadrature(mol, functional.libxc, grid, axes, _FUNCTION_THRESHOLD)
        vv10 = functional.vv10 and Nonlocal(mol, functional.vv10, grid.nonlocal_grid, axes)
        exchange = Exchange(self.fitting, functional.libxc, len(self.fitting.charges))
        for _ in range(_EXACT_EVALUATIONS):
            integral = quadrature.integrate(model.latest.density, forces and corrected)
            if vv10:
                integral += vv10.integrate(model.latest.density, forces and corrected)
            found = exchange.evaluate(model.latest.orbitals)
            energy, residual = self._energy(integral, found), self._correct(integral, found)
            self.log.append(f"  exact energy {energy:.8f}, orbital gradient {residual:.1e}")
            if forces and corrected and residual < _FORCE_RESIDUAL:
                gradient = with_turning_grid(mol, self._gradient(integral, exchange, found))
                return self._solution(energy + self._last_gain(), gradient, self._corrected())
            del found
            before, fock = model.latest.density, model.fock()
            self._converge(tolerance)
            corrected = True
            gain = float(np.vdot(model.latest.density - before, fock + model.fock())) / 2
            self.log.append(f"  gain {gain:.2e}")  # by the trapezoidal rule
            if not forces and abs(gain) < largest_gain:
                return self._solution(energy + gain + self._last_gain(), None, self._corrected())
        raise NotConverged("the model and the exact Fock matrix did not come to agree")

    def _begin(self) -> None:
        """Start the model. How far it is from converged shows how long the step was."""
        self.model.start(self._start, self._warm)
        if self._correction:
            drift = self._correction.drift + self.model.residual()
            self._correction = replace(self._correction, drift=drift)

    def _turning(self, old: Floats) -> Floats:
        return guess.turning(self.pairs.basis, self.frames, old, self.mol.atom_coords())

    def _converge(self, tolerance: float) -> None:
        self.log.append(f"  model iterations from {self.model.residual():.1e} to {tolerance:.0e}")
        self.log[-1] += f": {self.model.converge(tolerance)}"

    def _energy(self, integral: Integral, found: Evaluation) -> float:
        latest = self.model.latest
        energy = np.vdot(latest.density, self.model.core) + latest.coulomb_energy
        return float(energy + integral.energy + found.energy + self.mol.energy_nuc())

    def _correct(self, integral: Integral, found: Evaluation) -> float:
        """Make the model agree with an exact evaluation on its orbitals. Return the residual."""
        model, orbitals = self.model, self.model.latest.orbitals
        local = model.core + model.latest.coulomb + integral.potential
        error = (local - model.fock()) @ orbitals + found.on_orbitals
        dual = self.overlap.matrix @ orbitals
        half = (error - dual @ (orbitals.T @ error) / 2) @ dual.T
        model.correction = model.correction + half + half.T
        return model.residual()

    def _last_gain(self) -> float:
        """Estimate by perturbation theory what the remaining orbital gradient is worth."""
        frame = self.model.canonical()
        return -2 * float((frame.couplings**2 / np.maximum(frame.gaps, 0.1)).sum())

    def _gradient(self, integral: Integral, exchange: Exchange, found: Evaluation) -> Floats:
        """Return the gradient for grids that do not turn. Nothing can be computed after it."""
        mol, latest, basis = self.mol, self.model.latest, self.pairs.basis
        weighted = latest.density @ self.model.fock() @ latest.density / 2
        pulls = np.einsum("xmn,mn->xm", mol.intor("int1e_ipovlp"), weighted)
        pulls -= np.einsum("xmn,mn->xm", mol.intor("int1e_ipkin"), latest.density)
        gradient = 2 * shells.sum_by_atom(basis.atoms[basis.of_function], pulls, mol.natm)
        gradient += grad_nuc(mol) + integral.gradient + exchange.gradient(found, latest.amounts)
        return gradient + self.fitting.gradient(latest.density, latest.amounts, exchange.count)

    def _corrected(self) -> Correction:
        return Correction(self.mol.atom_coords(), self.model.correction)

    def _solution(
        self, energy: float, gradient: Floats | None, correction: Correction | None
    ) -> Solution:
        latest = self.model.latest
        return Solution(
            energy, gradient, self.mol.atom_coords(), latest.density, latest.orbitals, correction
        )
