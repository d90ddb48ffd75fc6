"""Keeps the stages of a run busy: in turn on one pool, or at once where they have their own."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

from optbench.conformer import Conformer, ConformerSet
from optbench.engines.base import EngineSpec
from optbench.records import Protocol, Relaxation, Score, Strain
from optbench.relax import optimizers
from optbench.runs import precision
from optbench.runs.desk import Desk
from optbench.runs.relaxing import Relaxing
from optbench.runs.scoring import Scoring
from optbench.runs.straining import Straining
from optbench.store.codec import Body
from optbench.store.shards import Shard
from optbench.workers.pool import Pool
from optbench.workers.probe import Probe
from optbench.workers.resources import Resources

Known = Callable[[Conformer, Relaxation], tuple[Score | None, Strain | None]]


@dataclass(frozen=True)
class Plan:
    """What to do with each calculator."""

    data: ConformerSet
    protocol: Protocol
    oracle: str | None
    shard: Shard | None = None
    precision: float | None = None  # points of pct_success
    keep_paths: bool = False
    known: Known | None = None  # asked before the oracle is
    strain: str | None = None


@dataclass(frozen=True)
class Calculator:
    """A calculator and its job. Without a `spec` it can only be scored."""

    job: str | Body  # its id in the store, or a job to find or enter there
    label: Body  # its name and level, and what followed --calc
    spec: EngineSpec | None = None
    probe: Probe | None = None
    tuned_on: tuple[str, ...] = ()  # the conformers of molecules that it was fine-tuned on

    @property
    def on_cpu(self) -> bool:
        """Whether it leaves the GPUs alone."""
        return self.probe is None or self.probe.devices == ("cpu",)


class Workshop(contextlib.ExitStack):
    """The pools of one command. The cluster is checked at once; local workers start on demand."""

    def __init__(self, resources: Resources, oracle: str | None) -> None:
        super().__init__()
        self.resources = resources
        self.local = self._local_pool()
        self.cluster: Pool | None = None
        if resources.scheduler:
            needs = (oracle,) if oracle else ()
            self.cluster = self.enter_context(Pool(resources, needs=needs))

    def _local_pool(self) -> Pool:
        return self.enter_context(Pool(replace(self.resources, scheduler=None)))

    def unused(self) -> Pool:
        """Return `local`, made anew, so that its workers have loaded nothing yet."""
        self.local.backend.close()
        self.local = self._local_pool()
        return self.local

    @functools.cached_property
    def _beside_gpus(self) -> Pool:
        return self._local_pool()

    def for_relaxing(self, calculator: Calculator, protocol: Protocol) -> Pool:
        """Return the cluster, unless relaxing needs this machine's files or devices."""
        spec = calculator.spec
        tied = spec is None or spec.file or optimizers.source_file(protocol)
        return self.local if tied or not calculator.on_cpu else self.cluster or self.local

    def for_scoring(self, calculator: Calculator) -> Pool:
        """Return the cluster, or else this machine's cores."""
        return self.cluster or (self.local if calculator.on_cpu else self._beside_gpus)


def drive(desk: Desk, workshop: Workshop, calculator: Calculator, plan: Plan) -> None:
    """Do whatever a run's conformers still lack, in their order."""
    ledger, keys = desk.ledger, desk.ledger.order
    relaxing = scoring = None
    if calculator.spec is not None and calculator.probe is not None:
        pool = workshop.for_relaxing(calculator, ledger.protocol)
        relaxing = Relaxing(desk, pool, calculator.spec, calculator.probe, plan.keep_paths)
    if plan.oracle is not None and ledger.oracle is not None:
        scoring = Scoring(desk, workshop.for_scoring(calculator), ledger.oracle)
        ledger.ask_for_strain(plan.strain)
        ledger.update_entry(precision=None, sample=None)

    if scoring is not None and plan.known is not None:
        _wave(relaxing, None, keys, keys)
        for key in keys:
            if relaxation := ledger.relaxations.get(key):
                score, strain = plan.known(ledger.conformers[key], relaxation)
                scoring.take_known(key, score)
                if strain:
                    ledger.add_strain(key, strain)
        ledger.store.commit()
        relaxing = None
    taken: list[str] = []
    for wave in precision.waves(ledger, keys, plan.precision) if plan.precision else [keys]:
        taken += wave
        _wave(relaxing, scoring, wave, taken)
    if len(taken) < len(keys) and precision.success_share(ledger, taken) is not None:
        ledger.update_entry(precision=plan.precision, sample=len(taken))
    if scoring and ledger.oracle and (mode := ledger.entry["strain"]):
        if "strain_by_mode" not in ledger.entry and not ledger.strains.keys() >= set(taken):
            ledger.ask_for_strain(mode)  # an earlier release's strains are not added to
        Straining(desk, scoring.pool, ledger.oracle, mode).run(taken, len(taken))


def _wave(
    relaxing: Relaxing | None, scoring: Scoring | None, keys: list[str], so_far: list[str]
) -> None:
    to_relax = relaxing.wanted(keys) if relaxing else []
    to_score = [key for key in keys if scoring.steps_wanted(key)] if scoring else []
    if scoring and to_score:
        scoring.prepare()
    if relaxing and to_relax:
        relaxing.begin(to_relax, len(so_far))
    if not (scoring and to_score):
        scoring = None
    beside = [scoring] if scoring and relaxing and scoring.pool is not relaxing.pool else []
    if relaxing:
        for stage in beside:
            stage.begin(to_score, len(so_far))
            relaxing.on_relaxed = stage.queue
        relaxing.finish(*beside)
        relaxing.release_held()
    if scoring:
        if not beside:
            scoring.begin(to_score, len(so_far))
        scoring.finish()
