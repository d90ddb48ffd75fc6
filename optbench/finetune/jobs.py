"""The functions that workers run for fine-tuning. All but `train` yield (index, result)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from optbench.engines import registry
from optbench.engines.base import EngineSpec, Result
from optbench.finetune.batch_sampler import BatchSampler
from optbench.finetune.distillation import distillation_geometry
from optbench.finetune.schedule import Example, Schedule
from optbench.finetune.selection import (
    Exploration,
    LabelCandidate,
    Picker,
    estimate_error,
    start_of,
)
from optbench.records import Protocol
from optbench.workers.worker import check_file, engine_for, hardware, loading

_EXPLORING = Protocol(steps=200, fmax=5e-3)  # a false minimum shows long before the last digits


@dataclass(frozen=True)
class TrainedWeights:
    """The checkpoint's tensor storages after a round, or None if the training diverged."""

    storages: dict[str, bytearray] | None


def distillation_set(
    numbers: Sequence[int], spec: EngineSpec, seed: int
) -> Iterator[tuple[int, Example | None]]:
    """Yield each self-distillation example, or None where the network cannot label it."""
    engine = engine_for(spec)
    for place, number in enumerate(numbers):
        example = None
        if geometry := distillation_geometry(seed, number):
            (answer,) = engine.compute([geometry])
            if isinstance(answer, Result) and answer.forces is not None:
                example = Example(geometry, answer.energy, answer.forces)
        yield place, example


def explore(
    explorations: Sequence[Exploration], spec: EngineSpec, picker: Picker, batch_atoms: int | None
) -> Iterator[tuple[int, LabelCandidate] | None]:
    """Relax the starts, and yield each path's candidates for labelling."""
    with loading():
        from optbench.geomopt.batch import load, relax

        load(_EXPLORING)
        surrogate = registry.create(registry.resolve("xtb"))
    randoms = [np.random.default_rng(exploration.seed) for exploration in explorations]
    starts = list(map(start_of, explorations, randoms))
    engine = engine_for(spec)
    for done in relax(engine, starts, _EXPLORING, batch_atoms=batch_atoms, keep_paths=True):
        if done is None:
            yield None
            continue
        start = starts[done.index]
        frames = start.positions[None] if done.path is None else done.path[0]
        positions = picker(start, frames, randoms[done.index])
        first = start.moved_to(next(iter(positions.values())))
        yield done.index, LabelCandidate(positions, estimate_error(first, surrogate))


def train(
    spec: EngineSpec,
    schedule: Schedule,
    number: int,
    sampler: BatchSampler,
    cores: int,
    memory: int,
) -> Iterator[bool | TrainedWeights]:
    """Yield after each update of a round whether its loss was finite, and last the weights."""
    with loading():
        from optbench.engines.neural.engine import torch_threads
        from optbench.engines.neural.learner import Learner
        from optbench.finetune.trainer import Trainer

        learner = Learner(spec, hardware().device)
        check_file(spec)
    with torch_threads(1):
        trainer = Trainer(learner, schedule, cores, memory)
        usable = yield from trainer.run(number, sampler)
    yield TrainedWeights(learner.storages() if usable else None)
