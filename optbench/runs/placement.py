"""Whether a calculator works where the command runs, or on a cluster's cores or GPUs."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec
from optbench.engines.devices import wanted_device
from optbench.engines.registry import traits
from optbench.errors import OptbenchError
from optbench.geomopt import optimizers
from optbench.notices import notice
from optbench.progress import tell
from optbench.records import Protocol
from optbench.workers.checkpoints import is_checkpoint
from optbench.workers.pool import Pool
from optbench.workers.probe import Probe, fit_cluster_gpus, fit_pool
from optbench.workers.sandbox import Job
from optbench.workers.stage import call
from optbench.workers.worker import loading


def placed(
    cluster: Pool, spec: EngineSpec, protocol: Protocol, sample: Geometry, local: Probe
) -> Probe:
    """Return the probe of the place where a calculator is to work, given that of this machine.

    In order of preference that is a GPU that the user names, the cluster's GPUs, this machine's
    GPU, and the cluster's cores. Code in a user's file stays on this machine.
    """
    if optimizers.source_file(protocol) or (spec.file and not is_checkpoint(spec)):
        return local
    may_use_gpu = is_checkpoint(spec) or traits(spec.engine).outside_code
    if may_use_gpu and wanted_device(cluster.resources.device, spec) == "auto":
        try:
            if cluster.on_gpus(1).backend.capacity() and _takes_device(cluster, spec, protocol):
                probe = fit_cluster_gpus(cluster, spec, sample, local.workload)
                tell(notice("placement", case="gpus", label=spec.name))
                return probe if spec.renewal in (None, "reset") else replace(probe, batch_atoms=0)
        except OptbenchError as error:
            tell(notice("placement", case="no-gpus", label=spec.name, error=error))
    if local.devices != ("cpu",):
        return local
    if not is_checkpoint(spec):
        return replace(local, on_cluster=True)
    try:
        _takes_device(cluster, spec, protocol)
        return replace(fit_pool(cluster, spec, sample), on_cluster=True)
    except OptbenchError as error:
        tell(notice("placement", case="local", label=spec.name, error=error))
        return local


def _takes_device(cluster: Pool, spec: EngineSpec, protocol: Protocol) -> bool:
    """Return whether a calculator can be told its device. Raise if the cluster lacks its needs."""
    cluster.require(spec.engine)
    return bool(call(cluster, Job(_try_out, (spec, protocol), traits(spec.engine).timeout))[0])


def _try_out(spec: EngineSpec, protocol: Protocol) -> Iterator[bool]:
    with loading():
        optimizers.try_out(protocol)
        takes_device = traits(spec.engine).uses_device(spec)
    yield takes_device
