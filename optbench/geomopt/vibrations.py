"""Hessians by central differences of forces, and their harmonic frequencies."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from ase.data import atomic_masses
from geometric.normal_modes import frequency_analysis

from optbench.conformer import Floats, Ints
from optbench.units import BOHR, HARTREE

DISPLACEMENT = 0.01  # Å
SADDLE_WAVENUMBER = -50.0  # cm⁻¹; a DFT grid's noise alone turns softer modes imaginary


def displaced(positions: Floats) -> Iterator[Floats]:
    """Yield the positions with each coordinate moved forwards, then backwards."""
    for shift in DISPLACEMENT * np.eye(positions.size):
        yield positions + shift.reshape(-1, 3)
        yield positions - shift.reshape(-1, 3)


def hessian_from(forces: Sequence[Floats]) -> Floats:
    """Return the Hessian in eV/Å², given the forces at each of `displaced`."""
    rows = np.reshape(forces, (len(forces), -1))
    hessian: Floats = (rows[1::2] - rows[::2]) / (2 * DISPLACEMENT)
    return (hessian + hessian.T) / 2


def wavenumbers(numbers: Ints, positions: Floats, hessian: Floats) -> list[float]:
    """Return the vibrations in cm⁻¹, lowest first. Imaginary ones are negative."""
    return [wavenumber for wavenumber, _ in normal_modes(numbers, positions, hessian)]


def normal_modes(numbers: Ints, positions: Floats, hessian: Floats) -> list[tuple[float, Floats]]:
    """Return each vibration's wavenumber and Cartesian displacement (atoms, 3), lowest first."""
    if len(numbers) == 1:
        return []
    found, modes, _ = frequency_analysis(
        positions.ravel() / BOHR, hessian * BOHR**2 / HARTREE, mass=atomic_masses[numbers]
    )
    return [(float(found[index]), modes[index].reshape(-1, 3)) for index in np.argsort(found)]
