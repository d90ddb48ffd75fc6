"""The frequencies of a geometry, from a calculator's own forces."""

from __future__ import annotations

import itertools
from collections.abc import Generator, Iterator, Sequence

import numpy as np
from geometric.errors import FrequencyError

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, Failure, PluginFailure, Traits
from optbench.geomopt import vibrations
from optbench.tasks.frequencies.results import Frequencies, ImaginaryMode

# In Å; benchmarks/frequency_step.py measures them. As they are powers of two, float32 rounds x + h
# and x - h alike. The short one is for forces whose only noise is rounding, since a network's can
# bend sharply at a flat ring. The long one is for the forces of an SCF.
SHORT_STEP, LONG_STEP = 2.0**-12, 2.0**-9
_SYMMETRIC = 1e-3  # an asymmetry that no other step need improve on
_LEAST_AMPLITUDE = 0.4  # of the atom that moves furthest
_MOST_ATOMS = 8  # that are named for one mode


def steps_for(traits: Traits) -> tuple[float, ...]:
    """Return the steps to try with an engine. The noise of a plug-in is not known beforehand."""
    if traits.expensive_forces:
        return (vibrations.DISPLACEMENT,)
    if traits.outside_code:
        return LONG_STEP, SHORT_STEP
    return (LONG_STEP,) if "scf" in traits.hard_cases else (SHORT_STEP,)


def measure(
    engine: Engine, geometry: Geometry, steps: Sequence[float], batch_atoms: int
) -> Iterator[Frequencies | None]:
    """Yield None after each batch of displaced geometries, and last the result.

    A step that is too short or too long adds to the asymmetry, and a real asymmetry is the same at
    every step. So while the Jacobian is asymmetric the next step is tried, and the least is kept.
    """
    best = yield from _at_step(engine, geometry, steps[0], batch_atoms)
    for step in steps[1:]:
        if best.asymmetry is not None and best.asymmetry > _SYMMETRIC:
            other = yield from _at_step(engine, geometry, step, batch_atoms)
            if other.asymmetry is not None and other.asymmetry < best.asymmetry:
                best = other
    yield best


def _at_step(
    engine: Engine, geometry: Geometry, step: float, batch_atoms: int
) -> Generator[None, None, Frequencies]:
    if len(geometry) == 1:
        return Frequencies()
    moved = map(geometry.moved_to, vibrations.displaced(geometry.positions, step))
    forces: list[Floats] = []
    while batch := list(itertools.islice(moved, max(1, batch_atoms // len(geometry)))):
        for answer in engine.compute(batch):
            if isinstance(answer, Failure):
                reason = f"beside the terminal geometry, {answer.reason}"
                return Frequencies(failure=reason, raised=isinstance(answer, PluginFailure))
            assert answer.forces is not None
            forces.append(answer.forces)
        yield None
    hessian = vibrations.hessian_from(forces, step)
    try:
        modes = vibrations.normal_modes(geometry.numbers, geometry.positions, hessian)
    except (FrequencyError, np.linalg.LinAlgError) as error:
        return Frequencies(failure=f"the Jacobian has no normal modes: {error}")
    return Frequencies(
        tuple(wavenumber for wavenumber, _ in modes),
        tuple(_imaginary_mode(*mode) for mode in modes if mode[0] < vibrations.SADDLE_WAVENUMBER),
        vibrations.asymmetry(vibrations.jacobian_from(forces, step)),
    )


def _imaginary_mode(wavenumber: float, displacement: Floats) -> ImaginaryMode:
    lengths = np.linalg.norm(displacement, axis=1)
    amplitudes = (lengths / lengths.max()).round(2)
    furthest = np.argsort(-amplitudes, kind="stable")[:_MOST_ATOMS]
    atoms = furthest[amplitudes[furthest] >= _LEAST_AMPLITUDE]
    return ImaginaryMode(wavenumber, tuple(atoms.tolist()), tuple(amplitudes[atoms].tolist()))
