"""The preflight test that a calculator's forces are repeatable and match its energy's gradient.

Each atom of a start is displaced at random, so that the forces F are large even at a minimum. Along
u = F / |F|, forces that are the energy's gradient give

    |F| = (E(x - h u) - E(x + h u)) / 2h.

The two sides may differ by half, since a direct-force network predicts them separately. A wrong
unit (1.89 for Bohr, 27.2 for Hartree), a wrong sign or a constant energy differs by more.
"""

from __future__ import annotations

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, Result
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL, KJ_PER_MOL

DISPLACEMENT = 0.04  # Å; the standard deviation of each coordinate
STEP = 0.02  # Å; h is this long so that a total energy in float32 still shows the slope
LARGEST_RATIO = 1.5
LARGEST_NOISE = 0.02  # eV/Å; float32 rounding is a hundred times smaller
_NUDGE = 1e-5  # Å; the stiffest bond's force changes by 0.003 eV/Å over this
_NO_FORCE = 1e-6  # eV/Å
_UNITS = {
    "Hartree/Å": HARTREE,
    "Hartree/Bohr": HARTREE / BOHR,
    "eV/Bohr": 1 / BOHR,
    "kcal/mol/Å": KCAL_PER_MOL,
    "kJ/mol/Å": KJ_PER_MOL,
}


class NoAnswerError(Exception):
    """The calculator failed on the test molecule. The relaxation reports that failure later."""


def force_problem(engine: Engine, start: Geometry) -> str | None:
    """Return a sentence on what is wrong with the forces near a start, or None if they pass."""

    def compute(positions: Floats) -> tuple[float, Floats]:
        (answer,) = engine.compute([start.moved_to(positions)])
        if not isinstance(answer, Result) or answer.forces is None:
            raise NoAnswerError
        return answer.energy, answer.forces

    shift = np.random.default_rng(0).normal(0, DISPLACEMENT, start.positions.shape)
    positions = start.positions + shift
    _, forces = compute(positions)
    size = float(np.linalg.norm(forces))
    if size < _NO_FORCE:
        return "Its forces are zero on a distorted molecule. Check that it returns forces in eV/Å."
    direction = forces / size
    noise = float(np.abs(compute(positions + _NUDGE * direction)[1] - forces).max())
    if noise > max(LARGEST_NOISE, size / 1000):
        return (
            f"Its forces change by {noise:.2g} eV/Å between two calls at the same geometry. Check "
            "that the model is in evaluation mode, with no dropout or other randomness."
        )
    behind, ahead = (compute(positions + sign * STEP * direction)[0] for sign in (-1, 1))
    slope = (behind - ahead) / (2 * STEP)
    if size / LARGEST_RATIO <= slope <= size * LARGEST_RATIO:
        return None
    return (
        f"Its forces are not its energy's slope: along forces of {size:.3g} eV/Å the energy "
        f"{'falls' if slope >= 0 else 'rises'} by {abs(slope):.3g} eV/Å. {_advice(slope / size)}"
    )


def _advice(ratio: float) -> str:
    """Name the likely cause, from the slope divided by the size of the forces."""
    if ratio == 0:
        return "Check that its energy depends on the positions."
    if abs(ratio + 1) < 0.1:
        return "It seems to return the gradient: forces are its negative."
    for unit, factor in _UNITS.items():
        if abs(ratio / factor - 1) < 0.1:
            return f"The forces seem to be in {unit}: return them in eV/Å."
    return "Check that it returns energies in eV and forces in eV/Å."
