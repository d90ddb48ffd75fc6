"""This module checks that an engine gives the same energies and forces on a GPU as on the CPU."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec, Failure, Result, first_batch
from optbench.workers.worker import engine_for

Answers = Sequence[Result | Failure]

# Each row has a quantity, its unit, the absolute tolerance, and the tolerance relative to the
# largest value. They are far above float32 rounding.
_TOLERANCES = ("forces", "eV/Å", 0.005, 0.005), ("energy", "eV", 0.02, 2e-6)
# A model that draws random numbers is also allowed this multiple of its change between two calls.
_NOISE_FACTOR = 5
# Random displacements break ties between neighbours, which rounding would otherwise decide.
_DISPLACEMENT = 0.02  # Å
METHANE = Geometry(
    np.array([6, 1, 1, 1, 1]),
    0.63 * np.array([[0, 0, 0], [1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]),
    mapped_smiles="[C:1]([H:2])([H:3])([H:4])[H:5]",
)


def trial_results(spec: EngineSpec, sample: Geometry) -> Iterator[Result | Failure]:
    """Yield the results for two perturbed copies of the sample, and for perturbed methane.

    Methane leaves something to compare if the engine does not support the sample.
    """
    random = np.random.default_rng(0)
    waiting = [
        each.moved_to(each.positions + random.normal(0, _DISPLACEMENT, each.positions.shape))
        for each in (sample, METHANE, sample)
    ]
    while waiting:
        engine = engine_for(spec)
        count = first_batch(waiting, engine.batch_atoms)
        yield from engine.compute(waiting[:count])
        waiting = waiting[count:]


def disagreement(on_gpu: Answers, on_cpu: Answers, on_cpu_again: Answers) -> str | None:
    """Describe how a GPU's results differ from the CPU's, or return None if they agree."""
    for gpu_result, cpu_result, repeat in zip(on_gpu, on_cpu, on_cpu_again, strict=True):
        if isinstance(cpu_result, Failure) or isinstance(repeat, Failure):
            continue
        if isinstance(gpu_result, Failure):
            return f"it fails where the CPU does not ({gpu_result.reason})"
        for name, unit, absolute, relative in _TOLERANCES:
            results = gpu_result, cpu_result, repeat
            gpu, cpu, second = (np.asarray(getattr(one, name)) for one in results)
            noise = _NOISE_FACTOR * np.abs(second - cpu).max()
            allowed = absolute + relative * np.abs(cpu).max() + noise
            if (difference := np.abs(gpu - cpu).max()) > allowed:
                return (
                    f"it differs from the CPU by {difference:.3g} {unit} in the {name}, where "
                    f"{allowed:.2g} is allowed"
                )
    return None
