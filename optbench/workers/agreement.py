"""Whether an engine computes the same on a GPU as on the CPU."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result, first_batch
from optbench.workers.worker import engine_for

Answers = Sequence[Result | Failure]

# Far above float32 rounding. Each is a constant and a share of the largest value.
_FORCES = 0.005, 0.005  # eV/Å
_ENERGY = 0.02, 2e-6  # eV
_NOISE = 5  # times the change between two calls on the CPU, for a model that draws random numbers
_SHAKE = 0.02  # Å. It breaks ties between neighbours, which rounding would otherwise decide.
_METHANE = Geometry(
    np.array([6, 1, 1, 1, 1]),
    0.63 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
    mapped_smiles="[C:1]([H:2])([H:3])([H:4])[H:5]",
)


def first_answers(spec: EngineSpec, sample: Geometry) -> Iterator[Result | Failure]:
    """Yield answers near the sample, and for methane lest that be refused, a batch at a time."""
    random = np.random.default_rng(0)
    waiting = [
        geometry.moved_to(geometry.positions + random.normal(0, _SHAKE, geometry.positions.shape))
        for geometry in (sample, _METHANE, sample)
    ]
    while waiting:
        engine = engine_for(spec)
        count = first_batch(waiting, engine.batch_atoms)
        yield from engine.compute(waiting[:count])
        waiting = waiting[count:]


def disagreement(found: Answers, wanted: Answers, again: Answers) -> str | None:
    """Say how a GPU's answers differ from those that the CPU gave twice, if they do."""
    for theirs, ours, repeat in zip(found, wanted, again, strict=True):
        if isinstance(ours, Failure) or isinstance(repeat, Failure):
            continue
        if isinstance(theirs, Failure):
            return f"it fails where the CPU does not ({theirs.reason})"
        for name, unit, (constant, share) in ("forces", "eV/Å", _FORCES), ("energy", "eV", _ENERGY):
            gpu, cpu, second = (np.asarray(getattr(one, name)) for one in (theirs, ours, repeat))
            allowed = constant + share * np.abs(cpu).max() + _NOISE * np.abs(second - cpu).max()
            if (off := np.abs(gpu - cpu).max()) > allowed:
                return (
                    f"it differs from the CPU by {off:.3g} {unit} in the {name}, where "
                    f"{allowed:.2g} is allowed"
                )
    return None
