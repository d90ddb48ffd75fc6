"""The record of one terminal geometry's frequencies."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ImaginaryMode:
    """A direction in which the calculator's energy falls."""

    wavenumber: float  # cm⁻¹, negative
    atoms: tuple[int, ...]  # those that move most, from 0, the furthest first
    amplitudes: tuple[float, ...]  # how far each moves, relative to the first


@dataclass(frozen=True)
class Frequencies:
    """What the calculator's Jacobian at s_T shows. With a `failure`, there is no Jacobian."""

    wavenumbers: tuple[float, ...] = ()  # cm⁻¹, lowest first, and negative if imaginary
    imaginary_modes: tuple[ImaginaryMode, ...] = ()  # those beyond 50i cm⁻¹
    asymmetry: float | None = None
    failure: str | None = None
    raised: bool = False  # `failure` is an error in outside code, which the next run tries again
