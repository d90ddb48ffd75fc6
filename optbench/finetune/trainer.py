"""Adam on energies and forces, for one round."""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Generator, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from optbench.engines.base import GIB
from optbench.engines.neural.learner import Learner
from optbench.finetune.loss import loss_of
from optbench.finetune.schedule import Diet, Example, Schedule
from optbench.finetune.walls import walls

_WARM_UP = 0.05  # of a round's updates
_LARGEST_GRADIENT = 1.0
_PASS_BYTES = GIB
_WITNESSES = 16  # labels whose loss shows whether a round went astray
_ASTRAY = 2.0  # times the loss that they had


class Trainer:
    """An update is split into passes by a rule that ignores the machine, and each pass has one
    thread. The weights are therefore the same to the bit on any number of cores."""

    def __init__(self, learner: Learner, schedule: Schedule, cores: int, memory: int) -> None:
        self._learner, self._schedule = learner, schedule
        self._cores, self._memory = cores, memory

    def run(self, number: int, diet: Diet) -> Generator[bool, None, bool]:
        """Yield after each update whether its loss was finite. Return if the weights are fit."""
        schedule, parameters = self._schedule, self._learner.parameters
        updates = schedule.updates_before(number + 1) - schedule.updates_before(number)
        batches = _batches(diet, schedule, np.random.default_rng([schedule.seed, number, 2]))
        watched = diet.newest or diet.labels
        witnesses = watched[:: -(-len(watched) // _WITNESSES)]
        before = self._mean_loss(witnesses)
        optimizer, taken = torch.optim.Adam(parameters, foreach=True), 0
        largest = max(len(each.geometry) for part in diet for each in part)
        room = self._memory // max(_PASS_BYTES, self._learner.pass_bytes(largest))
        with ThreadPoolExecutor(max(1, min(self._cores, room))) as threads:
            for update in range(updates):
                finite = self._set_gradient(next(batches), threads)
                if finite:
                    rate = schedule.learning_rate * _pace(update, updates)
                    optimizer.param_groups[0]["lr"] = rate
                    optimizer.step()
                    taken += 1
                yield finite
        return 2 * taken > updates and self._mean_loss(witnesses) <= _ASTRAY * before

    def _set_gradient(self, batch: list[Example], threads: ThreadPoolExecutor) -> bool:
        """Give the parameters the clipped gradient of the mean loss, and say if it is finite."""
        parameters = self._learner.parameters
        parts = threads.map(functools.partial(self._gradient, len(batch)), self._passes(batch))
        totals = functools.reduce(lambda a, b: tuple(map(torch.add, a, b)), parts)
        for parameter, gradient in zip(parameters, totals, strict=True):
            parameter.grad = gradient.contiguous()
        return bool(torch.nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT).isfinite())

    def _passes(self, batch: list[Example]) -> list[list[Example]]:
        wanted = sum(self._learner.pass_bytes(len(each.geometry)) for each in batch)
        count = min(len(batch), max(2, -(-wanted // _PASS_BYTES)))
        by_size = sorted(batch, key=lambda each: len(each.geometry))
        return [by_size[first::count] for first in range(count)]

    def _gradient(self, batch_size: int, examples: list[Example]) -> tuple[Tensor, ...]:
        loss = self._loss(examples) / batch_size
        return torch.autograd.grad(loss, self._learner.parameters, materialize_grads=True)

    def _mean_loss(self, examples: Sequence[Example]) -> float:
        return sum(float(self._loss([each]).detach()) for each in examples) / len(examples)

    def _loss(self, examples: Sequence[Example]) -> Tensor:
        predicted = self._learner.predict([each.geometry for each in examples])
        return loss_of(*predicted, examples, self._schedule)


def _batches(
    diet: Diet, schedule: Schedule, random: np.random.Generator
) -> Iterator[list[Example]]:
    """Half of a batch's labels are the round's own, which the network has yet to see."""

    def shuffled(examples: Sequence[Example]) -> Iterator[Example]:
        while examples:
            yield from (examples[index] for index in random.permutation(len(examples)))

    size = min(schedule.batch, len(diet.labels))
    own = size // 2 if 0 < len(diet.newest) < len(diet.labels) else 0
    counts = own, size - own, math.ceil(schedule.replayed * size), size
    sources = list(zip(map(shuffled, diet), counts, strict=True))
    while True:
        batch = [each for source, count in sources for each in itertools.islice(source, count)]
        squeezed = math.ceil(schedule.walls * size)
        yield batch + walls((each.geometry for each in batch), squeezed, random)


def _pace(update: int, updates: int) -> float:
    """Return the share of the learning rate: a short rise, then a cosine down to 0."""
    rise = min(1.0, (update + 1) / (_WARM_UP * updates))
    return rise * (1 + math.cos(math.pi * update / updates)) / 2
