"""The worker pools of one command, and which of them does what."""

from __future__ import annotations

import contextlib
import functools
from dataclasses import replace

from optbench.geomopt import optimizers
from optbench.records import Protocol
from optbench.runs.calculators import Calculator
from optbench.workers.in_process import InProcessPool
from optbench.workers.pool import Pool
from optbench.workers.resources import Resources


class WorkerPools(contextlib.ExitStack):
    """A local pool, whose workers start on demand, and any cluster, which is checked at once."""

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

    def restart_local(self) -> Pool:
        """Return `local`, made anew, so that its workers have loaded nothing yet."""
        self.local.backend.close()
        self.local = self._local_pool()
        return self.local

    @functools.cached_property
    def _beside_gpus(self) -> Pool:
        return self._local_pool()

    def for_calculator(self, calculator: Calculator, protocol: Protocol) -> Pool:
        """Return the workers that `placement` chose for a calculator."""
        probe = calculator.probe
        if calculator.spec and calculator.spec.live:
            return InProcessPool(self.resources, calculator.spec.live)
        if not (self.cluster and probe and probe.on_cluster) or optimizers.source_file(protocol):
            return self.local
        return self.cluster if calculator.on_cpu else self.cluster.on_gpus(len(probe.devices))

    def for_oracle(self, calculator: Calculator) -> Pool:
        """Return the cluster, or else this machine's cores."""
        return self.cluster or (self.local if calculator.on_cpu else self._beside_gpus)
