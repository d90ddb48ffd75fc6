"""The checks of `doctor --calc`: that a calculator behaves as an optimizer needs it to."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from optbench.conformer import Floats, Geometry
from optbench.engines.base import Engine, Failure
from optbench.errors import InputError

_STEP = 0.005  # Å; float32 energies need it this long
_SAME = 1e-3  # eV/Å
_SLOPE = 0.05  # relative


def conformance(engine: Engine, molecules: Sequence[Geometry]) -> Iterator[tuple[str, bool, str]]:
    """Yield each check's name, whether it holds, and what was measured."""

    def answers(*geometries: Geometry) -> list[tuple[float, Floats]]:
        engine.reset()
        found = []
        for answer in engine.compute(geometries):
            if isinstance(answer, Failure):
                raise InputError(f"The calculator fails on a small molecule: {answer.reason}")
            found.append((answer.energy, np.asarray(answer.forces)))
        return found

    first = molecules[0]
    ((_, forces),) = answers(first)
    for name, geometries, place in (
        ("repeats", [first], 0),
        ("batching", list(reversed(molecules)), -1),
        ("translation", [first.moved_to(first.positions + 3.0)], 0),
    ):
        change = float(np.abs(answers(*geometries)[place][1] - forces).max())
        yield name, change < _SAME, f"forces change by {change:.1e} eV/Å"

    size = float(np.linalg.norm(forces))
    step = _STEP * forces / (size or 1.0)
    behind, ahead = answers(*(first.moved_to(first.positions + d) for d in (-step, step)))
    slope = (behind[0] - ahead[0]) / (2 * _STEP)
    yield (
        "gradient",
        abs(slope - size) < _SLOPE * size,
        f"forces of {size:.3f} eV/Å, along which the energy falls by {slope:.3f} eV/Å",
    )
