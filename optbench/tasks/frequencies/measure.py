"""The frequencies of a geometry, from a calculator's own forces."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from geometric.errors import FrequencyError

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, Failure, PluginFailure
from optbench.geomopt import vibrations
from optbench.tasks.frequencies.results import Frequencies, ImaginaryMode

# About 0.002 Å; benchmarks/frequency_step.py compares it with others. As it is a power of two,
# float32 rounds x + h and x - h alike, and they stay exactly 2h apart.
STEP = 2.0**-9
_LEAST_AMPLITUDE = 0.4  # of the atom that moves furthest
_MOST_ATOMS = 8  # that are named for one mode


def measure(
    engine: Engine, geometry: Geometry, step: float, batch_atoms: int
) -> Iterator[Frequencies | None]:
    """Yield None after each batch of displaced geometries, and last the result."""
    if len(geometry) == 1:
        yield Frequencies()
        return
    moved = map(geometry.moved_to, vibrations.displaced(geometry.positions, step))
    forces: list[Floats] = []
    while batch := list(itertools.islice(moved, max(1, batch_atoms // len(geometry)))):
        for answer in engine.compute(batch):
            if isinstance(answer, Failure):
                reason = f"beside the terminal geometry, {answer.reason}"
                yield Frequencies(failure=reason, raised=isinstance(answer, PluginFailure))
                return
            assert answer.forces is not None
            forces.append(answer.forces)
        yield None
    hessian = vibrations.hessian_from(forces, step)
    try:
        modes = vibrations.normal_modes(geometry.numbers, geometry.positions, hessian)
    except (FrequencyError, np.linalg.LinAlgError) as error:
        yield Frequencies(failure=f"the Jacobian has no normal modes: {error}")
        return
    yield Frequencies(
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
