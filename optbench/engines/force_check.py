"""The preflight test that a calculator's forces are repeatable and match its energy's gradient.

Each atom of a start is displaced at random, so that the forces F are large even at a minimum. Along
u = F / |F|, forces that are the energy's gradient give

    |F| = (E(x - h u) - E(x + h u)) / 2h.

The two sides may differ by half, since a direct-force network predicts them separately. A wrong
unit (1.89 for Bohr, 27.2 for Hartree), a wrong sign or a constant energy differs by more.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, Failure, Result
from optbench.units import BOHR, HARTREE, KCAL_PER_MOL, KJ_PER_MOL

DISPLACEMENT = 0.04  # Å; the standard deviation of each coordinate
STEP = 0.02  # Å; h is this long so that a total energy in float32 still shows the slope
LARGEST_RATIO = 1.5
LARGEST_NOISE = 0.02  # eV/Å; float32 rounding is a hundred times smaller
_BATCH_ENERGY = 0.005  # eV, beside the float32 rounding of a total energy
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


def distorted(start: Geometry, seed: int = 0) -> Geometry:
    """Return a start with each atom displaced at random."""
    shift = np.random.default_rng(seed).normal(0, DISPLACEMENT, start.positions.shape)
    return start.moved_to(start.positions + shift)


def batch_problem(engine: Engine, starts: Sequence[Geometry], atoms: int) -> str | None:
    """Return a sentence on how answers change in a batch of at most `atoms` atoms, if they do.

    The batch holds the first two starts that the engine covers, or one of them distorted twice.
    """
    for forces in (True, False):  # some engines give only energies
        batch, alone = list[Geometry](), list[Result]()
        for seed, start in enumerate([*starts, *starts]):
            if len(batch) < 2 and sum(map(len, batch)) + len(start) <= atoms:
                (answer,) = engine.compute([geometry := distorted(start, seed)], forces=forces)
                if isinstance(answer, Result):
                    batch.append(geometry)
                    alone.append(answer)
        if len(batch) == 2:
            break
    else:
        return None
    for geometry, one, batched in zip(
        batch, alone, engine.compute(batch, forces=forces), strict=True
    ):
        # An engine that does not repeat itself alone has another fault.
        if (change := _change(one, batched)) and not _change(
            one, engine.compute([geometry], forces=forces)[0]
        ):
            return (
                f"A molecule's answer changes when it shares a batch: {change}. Check that "
                "`compute` keeps the molecules apart and answers in their order, or give "
                "--batch-atoms 1."
            )
    return None


def _change(first: Result, second: Result | Failure) -> str | None:
    """Describe how two answers differ by more than rounding."""
    if isinstance(second, Failure):
        return second.reason
    if first.forces is not None and second.forces is not None:
        change = float(np.abs(first.forces - second.forces).max())
        if change > max(LARGEST_NOISE, float(np.linalg.norm(first.forces)) / 1000):
            return f"its forces move by {change:.2g} eV/Å"
    change = abs(first.energy - second.energy)
    is_rounding = change <= _BATCH_ENERGY + 2e-6 * abs(first.energy)
    return None if is_rounding else f"its energy moves by {change:.2g} eV"


def force_problem(engine: Engine, start: Geometry) -> str | None:
    """Return a sentence on what is wrong with the forces near a start, or None if they pass."""

    def compute(positions: Floats) -> tuple[float, Floats]:
        (answer,) = engine.compute([start.moved_to(positions)])
        if not isinstance(answer, Result) or answer.forces is None:
            raise NoAnswerError
        return answer.energy, answer.forces

    positions = distorted(start).positions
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
