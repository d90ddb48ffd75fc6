"""A Dask cluster under SLURM or PBS, started by dask-jobqueue from a short TOML config."""

from __future__ import annotations

import contextlib
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optbench.cards import read_toml
from optbench.errors import InputError, check_version
from optbench.progress import say

CONFIG_VERSION = 1
_SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}


def make_cluster(path: Path) -> tuple[Any, int]:
    """Return the config's cluster, with no job submitted yet, and how many jobs it asks for."""
    try:
        import dask_jobqueue
    except ImportError as error:
        raise InputError(f"{path} needs dask-jobqueue. Run `pip install dask-jobqueue`.") from error
    options = read_toml(path)
    check_version(path, "queue config", options.pop("version", CONFIG_VERSION), CONFIG_VERSION)
    system, jobs = str(options.pop("system", "")).lower(), options.pop("jobs", 1)
    if system not in _SYSTEMS or not isinstance(jobs, int) or jobs < 1:
        raise InputError(f'{path}: set `system` to "slurm" or "pbs", and `jobs` to 1 or more.')

    # One Dask process a job is enough: each of its threads only minds a sandbox.
    options.setdefault("processes", 1)
    listen = options.pop("scheduler_options", {})
    if not ({"host", "interface"} & listen.keys() or "interface" in options):
        listen["host"] = "127.0.0.1"
        options.setdefault("worker_extra_args", []).extend(["--host", "127.0.0.1"])
        say(f"{path} names no `interface`: only jobs on this machine can reach the scheduler.")
    # Without an address Dask would open its HTTP pages on every interface.
    listen = {"dashboard": False, "dashboard_address": "127.0.0.1:0"} | listen
    options.setdefault("worker_extra_args", []).extend(["--dashboard-address", "127.0.0.1:0"])
    try:
        return getattr(dask_jobqueue, _SYSTEMS[system])(**options, scheduler_options=listen), jobs
    except (TypeError, ValueError, RuntimeError, OSError) as error:
        raise InputError(
            f"{path}: {error}\nBesides `system` and `jobs`, its keys are the arguments of "
            f"dask_jobqueue.{_SYSTEMS[system]}."
        ) from error


@contextlib.contextmanager
def start_cluster(path: Path) -> Iterator[Any]:
    """Submit the jobs, replace those that the queue ends, and cancel them all afterwards."""
    cluster, jobs = make_cluster(path)
    with cluster:
        program = cluster.job_cls.submit_command
        if not shutil.which(program):
            raise InputError(f"{path} needs `{program}`, which is not on PATH. Use a login node.")
        cluster.adapt(minimum_jobs=jobs, maximum_jobs=jobs)
        yield cluster
