"""Two small tasks that optbench does not ship, written as docs/architecture.md describes.

`forces` is a main task: the calculator's largest force at each start. `size` is added to a run that
relaxes: the largest distance between two atoms of the terminal geometry.
"""

from dataclasses import dataclass, replace

import numpy as np

from optbench.datasets.load import load_set
from optbench.engines.base import Failure
from optbench.files import digest
from optbench.runs.stages import RunStage
from optbench.tasks.base import Task
from optbench.tasks.declarations import Column, Declarations, Rule
from optbench.tasks.relaxation.task import RELAXATION
from optbench.workers.sandbox import Job
from optbench.workers.worker import engine_for


@dataclass(frozen=True)
class LargestForce:
    value: float | None
    failure: str | None = None


DECLARED = Declarations(LargestForce)
FORCE = DECLARED.metric(
    "force_mean", "mean", lambda f: f.value, Column("force", "eV/Å", 2), tolerance=0.01
)
N_LACKING = DECLARED.count("n_without_force", lambda f: f.value is None, Rule("{} newly failed"))
DECLARED.figure("force", lambda f: f.value, FORCE.column)


def compute(spec, geometry):
    (answer,) = engine_for(spec).compute([geometry])
    if isinstance(answer, Failure):
        yield LargestForce(None, answer.reason)
    else:
        yield LargestForce(float(np.linalg.norm(answer.forces, axis=1).max()))


class Computing(RunStage):
    def __init__(self, context, task):
        pool = context.pools.for_calculator(context.calculator, context.run.protocol)
        super().__init__(context, pool, "Computing")
        self.records = context.run.results_of(task).records

    def __call__(self, keys, total):
        wanted = [key for key in keys if key not in self.records]
        self.context.progress.start(self.title, total, total - len(wanted))
        self.source = ([key] for key in wanted)
        self.finish()

    def job(self, keys):
        return Job(compute, (self.context.calculator.spec, self.run.conformers[keys[0]].start), 60)

    def take(self, keys, item):
        self.records[keys[0]] = item


class ForcesTask(Task):
    name = "forces"
    declared = DECLARED
    result_type = LargestForce

    def read_set(self, request):
        data = load_set(request.text, limit=request.limit, options=request.options)
        return replace(data, info=replace(data.info, sha256=digest([data.info.sha256, self.name])))

    def begin(self, context):
        return Computing(context, self) if context.calculator.spec else None

    def assess(self, run, assessments):
        for each in assessments:
            if found := each.outcome.result(self.name):
                each.add(found)
                each.status = "diverged" if found.failure else "scored"
                each.reason = found.failure

    def notices(self, summary):
        return summary.notice_of("no-force", N_LACKING)


@dataclass(frozen=True)
class Size:
    length: float


class SizeTask(Task):
    name = "size"
    is_added = True
    builds_on = RELAXATION
    result_type = Size
    declared = Declarations(Size)
    declared.metric("size_mean", "mean", lambda s: s.length, Column("size", "Å", 2), tolerance=1e-4)

    def begin(self, context):
        results = context.run.results_of(self)

        def measure(keys, total):
            for key in keys:
                end = context.run.outcome(key).relaxation.positions
                results.records[key] = Size(float(np.linalg.norm(end[:, None] - end, axis=2).max()))
            context.run.store.commit()

        return measure if results.ask_for(context.plan.added.get(self.name)) else None

    def assess(self, run, assessments):
        for each in assessments:
            if found := each.outcome.result(self.name):
                each.add(found)
