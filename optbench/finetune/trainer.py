"""Training a network on energies and forces with Adam, for one round."""

from __future__ import annotations

import functools
import math
from collections.abc import Generator, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import torch
from torch import Tensor

from optbench.engines.base import GIB
from optbench.engines.neural.learner import Learner
from optbench.engines.neural.network import Network
from optbench.engines.neural.precision import full_precision
from optbench.errors import is_out_of_memory
from optbench.finetune.batch_sampler import BatchSampler
from optbench.finetune.loss import loss_of
from optbench.finetune.schedule import Example, Schedule

_WARM_UP = 0.05  # of a round's updates
_LARGEST_GRADIENT = 1.0
_PASS_BYTES = GIB  # on a CPU
_MPS_PASS_BYTES = 4 * GIB
_VALIDATION_SIZE = 16  # labels whose loss shows whether the training diverged
_MOST_LOSS_GROWTH = 2.0  # the factor by which their loss may grow in a round


class Trainer:
    """Trains a network, to the same bits on any number of cores.

    On a CPU, each batch is split into forward and backward passes by a rule that ignores the
    machine, and each pass has one thread. A GPU takes the batch in as few passes as fit in half of
    its memory, and in smaller ones if memory runs out.
    """

    def __init__(self, learner: Learner, schedule: Schedule, cores: int, memory: int) -> None:
        self._learner, self._schedule = learner, schedule
        self._cores, self._memory = cores, memory
        device = torch.device(learner.device)
        self._on_cpu = device.type == "cpu"
        self._pass_bytes = _PASS_BYTES if self._on_cpu else _MPS_PASS_BYTES
        if device.type == "cuda":  # the total, since what is free varies between commands
            self._pass_bytes = torch.cuda.mem_get_info(device.index)[1] // 2

    def run(self, number: int, sampler: BatchSampler) -> Generator[bool, None, bool]:
        """Yield whether each update's loss was finite, and return whether to keep the weights."""
        with full_precision(self._learner.device):
            return (yield from self._run(number, sampler))

    def _run(self, number: int, sampler: BatchSampler) -> Generator[bool, None, bool]:
        schedule, parameters = self._schedule, self._learner.parameters
        updates = schedule.updates_before(number + 1) - schedule.updates_before(number)
        batches = sampler.batches(schedule, np.random.default_rng([schedule.seed, number, 2]))
        monitored = sampler.newest or sampler.labels
        validation = monitored[:: -(-len(monitored) // _VALIDATION_SIZE)]
        before = self._mean_loss(validation)
        optimizer, taken = torch.optim.Adam(parameters, foreach=True), 0
        largest = max(len(each.geometry) for part in sampler for each in part)
        room = self._memory // max(_PASS_BYTES, self._learner.pass_bytes(largest))
        with ThreadPoolExecutor(max(1, min(self._cores, room))) as threads:
            for update in range(updates):
                finite = self._set_gradient(next(batches), threads)
                if finite:
                    rate = schedule.learning_rate * _rate_factor(update, updates)
                    optimizer.param_groups[0]["lr"] = rate
                    optimizer.step()
                    taken += 1
                yield finite
        return 2 * taken > updates and self._mean_loss(validation) <= _MOST_LOSS_GROWTH * before

    def _set_gradient(self, batch: list[Example], threads: ThreadPoolExecutor) -> bool:
        """Give the parameters the clipped gradient of the mean loss, and say if it is finite."""
        parameters = self._learner.parameters
        if self._on_cpu:  # each thread builds the network, so that no two share a graph
            gradient_of = functools.partial(self._gradient, len(batch), None)
            totals = _summed(threads.map(gradient_of, self._passes(batch)))
        else:
            totals = self._gradient_on_gpu(batch)
        for parameter, gradient in zip(parameters, totals, strict=True):
            parameter.grad = gradient.contiguous()
        return bool(torch.nn.utils.clip_grad_norm_(parameters, _LARGEST_GRADIENT).isfinite())

    def _gradient_on_gpu(self, batch: list[Example]) -> tuple[Tensor, ...]:
        gradient_of = functools.partial(self._gradient, len(batch), self._learner.network())
        while True:
            passes = self._passes(batch)
            try:
                return _summed(map(gradient_of, passes))
            except RuntimeError as error:
                if not is_out_of_memory(error) or len(passes) == len(batch):
                    raise
            self._pass_bytes = self._bytes_of(batch) // (2 * len(passes))

    def _bytes_of(self, batch: list[Example]) -> int:
        return sum(self._learner.pass_bytes(len(each.geometry)) for each in batch)

    def _passes(self, batch: list[Example]) -> list[list[Example]]:
        fewest = 2 if self._on_cpu else 1
        count = min(len(batch), max(fewest, -(-self._bytes_of(batch) // self._pass_bytes)))
        by_size = sorted(batch, key=lambda each: len(each.geometry))
        return [by_size[first::count] for first in range(count)]

    def _gradient(
        self, batch_size: int, shared: Network | None, examples: list[Example]
    ) -> tuple[Tensor, ...]:
        loss, parameters = self._loss(examples, shared) / batch_size, self._learner.parameters
        with torch.autograd.set_multithreading_enabled(False):  # see `Batch.forces_from`
            return torch.autograd.grad(
                loss, parameters, retain_graph=shared is not None, materialize_grads=True
            )

    def _mean_loss(self, examples: Sequence[Example]) -> float:
        network = self._learner.network()
        return sum(float(self._loss([each], network).detach()) for each in examples) / len(examples)

    def _loss(self, examples: Sequence[Example], network: Network | None) -> Tensor:
        predicted = self._learner.predict([each.geometry for each in examples], network)
        return loss_of(*predicted, examples, self._schedule)


def _summed(gradients: Iterable[tuple[Tensor, ...]]) -> tuple[Tensor, ...]:
    return functools.reduce(lambda a, b: tuple(map(torch.add, a, b)), gradients)


def _rate_factor(update: int, updates: int) -> float:
    """Return the factor on the learning rate: a linear warm-up times a cosine decay to 0."""
    rise = min(1.0, (update + 1) / (_WARM_UP * updates))
    return rise * (1 + math.cos(math.pi * update / updates)) / 2
