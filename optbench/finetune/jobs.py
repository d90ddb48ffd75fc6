"""The jobs of fine-tuning, as workers see them. Each but `train` yields (place, result) pairs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from optbench.engines import registry
from optbench.engines.base import EngineSpec, Result
from optbench.errors import InputError
from optbench.files import sha256_of
from optbench.finetune.anchors import anchor
from optbench.finetune.choosing import Finding, Picker, Visit, start_of, suspicion_of
from optbench.finetune.schedule import Diet, Example, Schedule
from optbench.records import Protocol
from optbench.workers.worker import engine_for, hardware, loading

_EXPLORING = Protocol(steps=200, fmax=5e-3)  # a false minimum shows long before the last digits


@dataclass(frozen=True)
class Trained:
    """The archive's members after a round, or None if it went astray."""

    storages: dict[str, bytearray] | None


def anchors(
    numbers: Sequence[int], spec: EngineSpec, seed: int
) -> Iterator[tuple[int, Example | None]]:
    """Yield each anchor with the network's answer, or None if there is none."""
    engine = engine_for(spec)
    for place, number in enumerate(numbers):
        example = None
        if geometry := anchor(seed, number):
            (answer,) = engine.compute([geometry])
            if isinstance(answer, Result) and answer.forces is not None:
                example = Example(geometry, answer.energy, answer.forces)
        yield place, example


def explore(
    visits: Sequence[Visit], spec: EngineSpec, picker: Picker, batch_atoms: int | None
) -> Iterator[tuple[int, Finding] | None]:
    """Relax the starts, and yield what each path offers for labelling."""
    with loading():
        from optbench.geomopt.batch import relax

        judge = registry.create(registry.resolve("xtb"))
    randoms = [np.random.default_rng(visit.seed) for visit in visits]
    starts = list(map(start_of, visits, randoms))
    engine = engine_for(spec)
    for done in relax(engine, starts, _EXPLORING, batch_atoms=batch_atoms, keep_paths=True):
        if done is None:
            yield None
            continue
        start = starts[done.index]
        frames = start.positions[None] if done.path is None else done.path[0]
        positions = picker(start, frames, randoms[done.index])
        first = start.moved_to(next(iter(positions.values())))
        yield done.index, Finding(positions, suspicion_of(first, judge))


def train(
    spec: EngineSpec,
    schedule: Schedule,
    number: int,
    diet: Diet,
    cores: int,
    memory: int,
) -> Iterator[bool | Trained]:
    """Yield after each update of a round whether its loss was finite, and last the weights."""
    with loading():
        from optbench.engines.neural.engine import torch_threads
        from optbench.engines.neural.learner import Learner
        from optbench.finetune.trainer import Trainer

        learner = Learner(spec, hardware().device)
        if spec.file and spec.sha256 and sha256_of(spec.file) != spec.sha256:
            raise InputError(
                f"{spec.file} has changed since this command began. The labels are safe. Keep the "
                "file the same, and run the command again."
            )
    with torch_threads(1):
        trainer = Trainer(learner, schedule, cores, memory)
        fit = yield from trainer.run(number, diet)
    yield Trained(learner.storages() if fit else None)
