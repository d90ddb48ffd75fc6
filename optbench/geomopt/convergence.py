"""Convergence criteria for references: Gaussian's default thresholds, applied per atom."""

from __future__ import annotations

import numpy as np

from optbench.chem.internal import without_rigid_motion
from optbench.chem.rmsd import superposed
from optbench.conformer import Floats
from optbench.units import BOHR, HARTREE

RMS_FORCE, MAX_FORCE = 3e-4, 4.5e-4  # Hartree/Bohr
RMS_STEP, MAX_STEP = 1.2e-3, 1.8e-3  # Å
MAX_ENERGY_CHANGE = 1e-6  # Hartree, as in Psi4 and Q-Chem


def converged(positions: Floats, forces: Floats, following: Floats) -> bool:
    """Return whether the forces, in eV/Å, and the step to `following` are within the thresholds."""
    rms_step, max_step = _sizes(superposed(following, positions) - positions)
    settled = rms_step < RMS_STEP and max_step < MAX_STEP
    return is_flat(positions, forces) or (settled and has_small_forces(positions, forces))


def has_small_forces(positions: Floats, forces: Floats) -> bool:
    """Return whether the forces, in eV/Å, are within the thresholds."""
    rms_force, max_force = _force_sizes(positions, forces)
    return rms_force < RMS_FORCE and max_force < MAX_FORCE


def is_flat(positions: Floats, forces: Floats) -> bool:
    """Return whether the forces are so small that, by Gaussian's rule, the step does not matter."""
    return _force_sizes(positions, forces)[1] < MAX_FORCE / 100


def has_levelled_off(positions: Floats, forces: Floats, energy_change: float) -> bool:
    """Return whether the forces are a tenth of the threshold, and the last step gained nothing.

    On a free rotor the step never settles, and the grid's noise keeps the forces from being flat.
    `energy_change` is in eV.
    """
    unchanged = abs(energy_change) < MAX_ENERGY_CHANGE * HARTREE
    return unchanged and _force_sizes(positions, forces)[1] < MAX_FORCE / 10


def _force_sizes(positions: Floats, forces: Floats) -> tuple[float, float]:
    # A DFT grid leaves a net torque, which no step can remove.
    return _sizes(without_rigid_motion(positions, forces) * BOHR / HARTREE)


def _sizes(vectors: Floats) -> tuple[float, float]:
    lengths = np.linalg.norm(vectors, axis=1)
    return float(np.sqrt(np.mean(lengths**2))), float(lengths.max())
