"""The frequencies of a geometry, from a calculator's own forces."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Container, Generator, Iterator, Sequence

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, Failure, PluginFailure, Traits
from optbench.geomopt import vibrations
from optbench.tasks.frequencies.results import Frequencies, ImaginaryMode

# In Å, from the longest; benchmarks/validation/frequency_step.py measures them.
# As they are powers of two, float32 rounds x + h and x - h alike. The first is for the forces of an
# SCF, and the second for those whose only noise is rounding. The last is for a kink, on which a
# network may well converge.
STEPS = 2.0**-9, 2.0**-12, 2.0**-14
_SYMMETRIC = 2e-3  # an asymmetry that no other step need improve on
_LEAST_AMPLITUDE = 0.4  # of the atom that moves furthest
_MOST_ATOMS = 8  # that are named for one mode


def steps_for(traits: Traits) -> Sequence[float]:
    """Return the steps to try with an engine. The noise of a plug-in is not known beforehand."""
    if traits.expensive_forces:
        return (vibrations.DISPLACEMENT,)
    if traits.outside_code:
        return STEPS
    return STEPS[:1] if "scf" in traits.hard_cases else STEPS[1:]


def measure(
    engine: Engine, geometry: Geometry, steps: Sequence[float], batch_atoms: int
) -> Iterator[Frequencies | None]:
    """Yield None after each batch of displaced geometries, and last the result.

    A step that is too long adds to the asymmetry, and a real asymmetry is the same at every step.
    So the next step is taken if it changes the most asymmetric row of J and lowers the asymmetry.
    """
    if len(geometry) == 1:
        yield Frequencies()
        return
    rows = functools.partial(_jacobian_rows, engine, geometry, batch_atoms)
    every = range(geometry.positions.size)
    try:
        jacobian = yield from rows(every, steps[0])
        for step in steps[1:]:
            if (asymmetry := vibrations.asymmetry(jacobian) or 0) < _SYMMETRIC:
                break
            mismatches = np.linalg.norm(jacobian - jacobian.T, axis=1)
            worst = int(mismatches.argmax())
            (row,) = yield from rows([worst], step)
            if np.linalg.norm(row - jacobian[worst]) < mismatches[worst] / 3:
                break
            finer = yield from rows(every, step)
            if (vibrations.asymmetry(finer) or 0) >= asymmetry:
                break
            jacobian = finer
        hessian = (jacobian + jacobian.T) / 2
        modes = vibrations.normal_modes(geometry.numbers, geometry.positions, hessian)
    except _NoForcesError as error:
        (failure,) = error.args
        reason = f"beside the terminal geometry, {failure.reason}"
        yield Frequencies(failure=reason, raised=isinstance(failure, PluginFailure))
    except np.linalg.LinAlgError as error:
        yield Frequencies(failure=f"the Jacobian has no normal modes: {error}")
    else:
        imaginary = (mode for mode in modes if mode[0] < vibrations.SADDLE_WAVENUMBER)
        yield Frequencies(
            tuple(wavenumber for wavenumber, _ in modes),
            tuple(_imaginary_mode(*mode) for mode in imaginary),
            vibrations.asymmetry(jacobian),
        )


class _NoForcesError(Exception):
    """The engine failed on a displaced geometry. The argument is its `Failure`."""


def _jacobian_rows(
    engine: Engine, geometry: Geometry, batch_atoms: int, rows: Container[int], step: float
) -> Generator[None, None, Floats]:
    """Yield None after each batch, and return the rows of J for some of the coordinates."""
    displaced = enumerate(vibrations.displaced(geometry.positions, step))
    moved = (geometry.moved_to(positions) for n, positions in displaced if n // 2 in rows)
    forces: list[Floats] = []
    while batch := list(itertools.islice(moved, max(1, batch_atoms // len(geometry)))):
        for answer in engine.compute(batch):
            if isinstance(answer, Failure):
                raise _NoForcesError(answer)
            assert answer.forces is not None
            forces.append(answer.forces)
        yield None
    return vibrations.jacobian_from(forces, step)


def _imaginary_mode(wavenumber: float, displacement: Floats) -> ImaginaryMode:
    lengths = np.linalg.norm(displacement, axis=1)
    amplitudes = (lengths / lengths.max()).round(2)
    furthest = np.argsort(-amplitudes, kind="stable")[:_MOST_ATOMS]
    atoms = furthest[amplitudes[furthest] >= _LEAST_AMPLITUDE]
    return ImaginaryMode(wavenumber, tuple(atoms.tolist()), tuple(amplitudes[atoms].tolist()))
