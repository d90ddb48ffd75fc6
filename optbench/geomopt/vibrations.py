"""Jacobians by central differences of forces, and their harmonic frequencies.

    J_ij = -(F_j(x + h e_i) - F_j(x - h e_i)) / 2h

The Hessian is the symmetric part of J. Its frequencies are mass-weighted, with translations and
rotations projected out.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from ase import units
from ase.data import atomic_masses

from optbench.conformer import Floats, Ints

DISPLACEMENT = 0.01  # Å; for DFT, whose forces have the noise of an SCF and a grid
SADDLE_WAVENUMBER = -50.0  # cm⁻¹; a DFT grid's noise alone turns softer modes imaginary
_OFF_AXIS = 0.02  # Å; a molecule whose atoms are all this near one line is linear
_NO_MOTION = 1e-6  # √amu Å; a rotation that moves the atoms less is one about their own axis
# The wavenumber in cm⁻¹ of a curvature of 1 eV/Å² on 1 amu.
_WAVENUMBER = units._hbar * units.J * units.s / units.invcm
_LEAST_NORM = 1e-3  # eV/Å²; a smaller Jacobian is all noise, as for atoms that do not interact


def displaced(positions: Floats, step: float = DISPLACEMENT) -> Iterator[Floats]:
    """Yield the positions with each coordinate moved forwards, then backwards."""
    for shift in step * np.eye(positions.size):
        yield positions + shift.reshape(-1, 3)
        yield positions - shift.reshape(-1, 3)


def jacobian_from(forces: Sequence[Floats], step: float = DISPLACEMENT) -> Floats:
    """Return J in eV/Å², given the forces at each of `displaced`."""
    rows = np.reshape(forces, (len(forces), -1))
    jacobian: Floats = (rows[1::2] - rows[::2]) / (2 * step)
    return jacobian


def hessian_from(forces: Sequence[Floats]) -> Floats:
    """Return the Hessian in eV/Å², given the forces at each of `displaced`."""
    jacobian = jacobian_from(forces)
    return (jacobian + jacobian.T) / 2


def asymmetry(jacobian: Floats) -> float | None:
    """Return ‖J - Jᵀ‖ / 2‖J‖ in the Frobenius norm: λ of Bigi et al. (arXiv:2412.11569)."""
    norm = np.linalg.norm(jacobian)
    return float(np.linalg.norm(jacobian - jacobian.T) / (2 * norm)) if norm > _LEAST_NORM else None


def wavenumbers(numbers: Ints, positions: Floats, hessian: Floats) -> list[float]:
    """Return the vibrations in cm⁻¹, lowest first. Imaginary ones are negative."""
    return [wavenumber for wavenumber, _ in normal_modes(numbers, positions, hessian)]


def normal_modes(numbers: Ints, positions: Floats, hessian: Floats) -> list[tuple[float, Floats]]:
    """Return each vibration's wavenumber and unit Cartesian displacement, lowest first."""
    roots = np.sqrt(np.repeat(atomic_masses[numbers], 3))
    offsets = _straightened(positions - positions.mean(axis=0))
    translations = np.tile(np.eye(3), len(numbers))
    rotations = [np.cross(axis, offsets).ravel() for axis in np.eye(3)]
    rigid = np.vstack([translations, rotations]) * roots
    # A linear molecule has five independent rigid motions, and an atom three.
    internal = np.linalg.svd(rigid)[2][np.linalg.matrix_rank(rigid, tol=_NO_MOTION) :] / roots
    curvatures, mixtures = np.linalg.eigh(internal @ hessian @ internal.T)
    wavenumbers = np.sign(curvatures) * np.sqrt(np.abs(curvatures)) * _WAVENUMBER
    return [
        (float(wavenumber), mode.reshape(-1, 3) / np.linalg.norm(mode))
        for wavenumber, mode in zip(wavenumbers, mixtures.T @ internal, strict=True)
    ]


def _straightened(offsets: Floats) -> Floats:
    """Put a nearly linear molecule's atoms on its axis, so that it keeps all 3N - 5 vibrations.

    No relaxation ends exactly straight, and one of its bends would then count as a rotation.
    """
    axis = np.linalg.svd(offsets, full_matrices=False)[2][0]
    on_axis = np.outer(offsets @ axis, axis)
    return on_axis if np.linalg.norm(offsets - on_axis, axis=1).max() < _OFF_AXIS else offsets
