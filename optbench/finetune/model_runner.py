"""Running the network on this machine's workers: prediction, relaxation and training."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from optbench import machine
from optbench.conformer import Conformer, Geometry
from optbench.engines.base import EngineSpec, Failure, Result
from optbench.engines.registry import traits
from optbench.errors import MachineError
from optbench.finetune import jobs
from optbench.finetune.batch_sampler import BatchSampler
from optbench.finetune.schedule import Example, Schedule
from optbench.finetune.selection import Exploration, LabelCandidate
from optbench.log import Log
from optbench.progress import Progress
from optbench.tasks.accuracy.jobs import predict
from optbench.workers.gpu_wait import Workload
from optbench.workers.pool import Pool
from optbench.workers.probe import fit_pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import Stage

TRAINING = "Training"
_JOBS_PER_WORKER = 8


class _RequiredStage(Stage[int]):
    """A stage that stops at a lost job, since without it a resumed command would differ."""

    def give_up(self, key: int, fault: MachineError) -> None:
        self._note(f"{self.title}: {fault}", fault)
        raise MachineError(
            f"{self.title} failed: {fault}. See {self.log.path if self.log else 'the log'}, fix "
            "the cause, and run the same command again to resume."
        )


class ModelRunner:
    """Runs jobs with the input checkpoint, or with any other of the same architecture."""

    def __init__(
        self, pool: Pool, spec: EngineSpec, sample: Geometry, progress: Progress, log: Log
    ) -> None:
        self._pool, self._progress, self._log = pool, progress, log
        self._timeout = traits(spec.engine).timeout
        # One worker for a GPU: a timing must not shape the batches, or resuming would differ.
        self.probe = fit_pool(pool, spec, sample, pool.resources.device, Workload(atoms=0))
        self._batch_atoms = pool.resources.batch_atoms or self.probe.batch_atoms

    def predict(self, spec: EngineSpec, geometries: Sequence[Geometry]) -> list[Result | Failure]:
        """Return a network's energy and forces for each geometry."""
        return self._each(None, predict, geometries, spec, self._batch_atoms)

    def unsupported(
        self, spec: EngineSpec, conformers: Sequence[Conformer]
    ) -> dict[Conformer, str]:
        """Return why the network cannot treat some conformers.

        One is tried for each combination of elements, charge and multiplicity.
        """
        kinds = defaultdict(list)
        for each in conformers:
            start = each.start
            kinds[frozenset(start.numbers.tolist()), start.charge, start.multiplicity].append(each)
        tried = [min((each.start for each in kind), key=len) for kind in kinds.values()]
        answers = zip(kinds.values(), self.predict(spec, tried), strict=True)
        return {c: a.reason for kind, a in answers if isinstance(a, Failure) for c in kind}

    def distillation_set(self, spec: EngineSpec, seed: int, count: int) -> list[Example]:
        """Make `count` drug-like molecules, and return those that the network can label."""
        found = self._each(
            "Making the self-distillation set", jobs.distillation_set, range(count), spec, seed
        )
        return [example for example in found if example is not None]

    def explore(
        self, spec: EngineSpec, explorations: list[Exploration], schedule: Schedule
    ) -> list[LabelCandidate]:
        """Relax with a network, and return each path's candidates for labelling."""
        return self._each(
            "Relaxing", jobs.explore, explorations, spec, schedule.picker, self._batch_atoms
        )

    def train(
        self, spec: EngineSpec, schedule: Schedule, number: int, sampler: BatchSampler
    ) -> tuple[jobs.TrainedWeights, int]:
        """Return a round's weights, and how many of its updates had a loss that was not finite."""
        on_cpu = self.probe.devices == ("cpu",)
        cores = (self._pool.resources.workers or machine.usable_cores()) if on_cpu else 1
        arguments = spec, schedule, number, sampler, cores, machine.usable_memory()
        job, progress = Job(jobs.train, arguments, self._timeout), self._progress
        items: list[Any] = []

        class Training(_RequiredStage):
            def job(self, keys: Sequence[int]) -> Job:
                items.clear()
                progress.start(TRAINING, schedule.updates, schedule.updates_before(number))
                return job

            def take(self, keys: Sequence[int], item: bool | jobs.TrainedWeights) -> None:
                items.append(item)
                if isinstance(item, bool):
                    progress.advance(TRAINING)

        self._finish(Training(self._pool, TRAINING, None, self._log), [[0]])
        return items[-1], items.count(False)

    def _each(
        self,
        title: str | None,
        function: Callable[..., Iterator[Any]],
        inputs: Sequence[Any],
        *arguments: object,
    ) -> list[Any]:
        """Return a job's result for each input. With a title, a progress bar is shown."""
        results: dict[int, Any] = {}
        timeout = self._timeout

        class Each(_RequiredStage):
            def job(self, keys: Sequence[int]) -> Job:
                return Job(function, ([inputs[key] for key in keys], *arguments), timeout)

            def take(self, keys: Sequence[int], item: tuple[int, Any]) -> None:
                results[keys[item[0]]] = item[1]
                self.mark_finished(keys[item[0]])

        if title and inputs:
            self._progress.start(title, len(inputs))
        stage = Each(
            self._pool, title or "Predicting", self._progress if title else None, self._log
        )
        jobs = self._pool.backend.capacity() * (1 if self.probe.batch_atoms else _JOBS_PER_WORKER)
        self._finish(stage, [range(len(inputs))[first::jobs] for first in range(jobs)])
        return [results[key] for key in range(len(inputs))]

    def _finish(self, stage: Stage[int], jobs: Sequence[Sequence[int]]) -> None:
        self._pool.resize(self.probe.memory_bytes, self.probe.devices)  # the oracle shares it
        stage.source = filter(None, jobs)
        stage.finish()
