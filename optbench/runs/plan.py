"""What a command asks the pipeline to do, and what the pipeline needs of a task."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeVar

from optbench.conformer import ConformerSet, Floats
from optbench.errors import InputError
from optbench.records import OracleInfo, Outcome, Protocol, Run
from optbench.store.run_store import RunStore, StoredTask
from optbench.store.shards import Shard

if TYPE_CHECKING:  # a report needs none of these
    from optbench.log import Log
    from optbench.progress import Progress
    from optbench.runs.calculators import Calculator
    from optbench.runs.forecast import Forecast
    from optbench.runs.pools import WorkerPools
    from optbench.store.paths import Paths

#: Does what some conformers lack. Its second argument is the total that the progress bar shows.
Work = Callable[[list[str], int], None]


class RunTask(StoredTask):
    """What the pipeline needs of a task."""

    #: The kind under which the calculator's own results are stored, if `score` can finish them
    #: where the calculator is not installed.
    calculator_results: str | None = None
    uses_oracle = True  # as a main task, it scores with an oracle
    uses_optimizer = True  # and relaxes under the protocol
    escapes_saddles = False  # it acts on --escape-saddles
    needs_whole_set = False  # its figures compare conformers, which a shard may hold only part of
    scores_total_energies = False  # so the calculator's zero of energy is part of its identity

    def check(self, plan: Plan) -> None:
        """Raise an `InputError` if the task cannot do what a plan asks."""

    def needs_forces(self, data: ConformerSet) -> bool:
        """Return whether the calculator computes forces on a set, and not energies alone."""
        return self.uses_optimizer

    def begin(self, context: RunContext) -> Work | None:
        """Return the function that runs the task's stages, or None if it has nothing to do."""
        return None

    def successes(self, outcomes: Sequence[Outcome], oracle: OracleInfo) -> Floats | None:
        """Return 1, 0 or NaN (not counted) for each outcome, if the task has a success rate."""
        return None


AnyTask = TypeVar("AnyTask", bound=RunTask)


def main_of(tasks: Sequence[AnyTask]) -> AnyTask:
    """Return a run's main task, which is the last task that is not added."""
    return [task for task in tasks if not task.is_added][-1]


@dataclass(frozen=True)
class Plan:
    """What to do with each calculator."""

    data: ConformerSet
    protocol: Protocol
    oracle: str | None
    #: The main task, after any that it builds on, and then every task that can be added to it.
    tasks: Sequence[RunTask]
    added: Mapping[str, Any] = field(default_factory=dict)  # the options of added tasks, by name
    shard: Shard | None = None
    precision: float | None = None  # in points of the success rate
    keep_paths: bool = False
    baseline: Run | None = None  # its results are reused where they still hold

    @property
    def task(self) -> RunTask:
        """The main task."""
        return main_of(self.tasks)

    def check(self) -> None:
        """Raise an `InputError` if the options do not go together."""
        for name in self.added.keys() - {task.name for task in self.tasks}:
            if self.added[name]:
                raise InputError(f"--{name} cannot be added to --task {self.task.name}. Drop it.")
        if self.precision is not None:
            self._check_precision()
        for task in self.tasks:
            task.check(self)

    def _check_precision(self) -> None:
        if not self.task.uses_oracle:
            raise InputError(f"--task {self.task.name} has no success rate. Drop --precision.")
        conflicts = {"--oracle none": self.oracle is None, "--shard": self.shard}
        if given := " and ".join(flag for flag, is_given in conflicts.items() if is_given):
            raise InputError(
                f"--precision stops the scoring of a whole set early. Drop it, or drop {given}."
            )


@dataclass(frozen=True)
class RunContext:
    """One run's plan and calculator, with its store, trajectory file, workers, log and progress."""

    plan: Plan
    calculator: Calculator
    run: RunStore
    paths: Paths
    pools: WorkerPools
    log: Log
    progress: Progress
    forecast: Forecast
