"""This module starts a Dask cluster under SLURM or PBS from a TOML file, with dask-jobqueue."""

from __future__ import annotations

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optbench.cards import read_toml
from optbench.errors import InputError, check_version
from optbench.notices import notice
from optbench.progress import tell

CONFIG_VERSION = 1
_SYSTEMS = {"slurm": "SLURMCluster", "pbs": "PBSCluster"}
_ADDRESS_KEYS = {"host", "interface"}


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

    try:
        _add_defaults(options, system, path)
        return getattr(dask_jobqueue, _SYSTEMS[system])(**options), jobs
    except (TypeError, ValueError, KeyError, RuntimeError, OSError) as error:
        raise InputError(
            f"{path}: {error}\nBesides `system` and `jobs`, its keys are the arguments of "
            f"dask_jobqueue.{_SYSTEMS[system]}."
        ) from error


def _add_defaults(options: dict[str, Any], system: str, path: Path) -> None:
    """Add our defaults, but only where neither the config nor Dask's own settings say otherwise."""
    import dask.config

    def dask_setting(key: str) -> Any:
        return dask.config.get(f"jobqueue.{options.get('config_name', system)}.{key}", None)

    def setting(key: str) -> Any:
        return options[key] if key in options else dask_setting(key)

    # One Dask process a job is enough: each of its threads only waits for a sandbox.
    options["processes"] = setting("processes") or 1

    own, inherited = (
        _keywords(options.get("scheduler_options")),
        _keywords(dask_setting("scheduler_options")),
    )
    if own.keys() & _ADDRESS_KEYS:
        inherited = {key: value for key, value in inherited.items() if key not in _ADDRESS_KEYS}
    listen = inherited | own
    given = setting("worker_extra_args") or setting("extra") or []  # its deprecated name
    if not isinstance(given, list | tuple):
        raise TypeError("`worker_extra_args` must be a list")
    arguments = [*given]
    flags = set(re.split(r"[\s=]", " ".join(map(str, given))))
    if not (listen.keys() & _ADDRESS_KEYS or setting("interface")):
        listen["host"] = "127.0.0.1"
        if not flags & {"--host", "--interface", "--listen-address"}:
            arguments += ["--host", "127.0.0.1"]
        tell(notice("scheduler-local-only", path=path))
    # Without an address Dask would open its HTTP pages on every interface.
    if "dashboard_address" not in listen:
        listen = {"dashboard": False, "dashboard_address": "127.0.0.1:0"} | listen
    if "--dashboard-address" not in flags:
        arguments += ["--dashboard-address", "127.0.0.1:0"]
    options.update(scheduler_options=listen, worker_extra_args=arguments)


def _keywords(table: Any) -> dict[str, Any]:
    """Return a table's entries that are not None, with underscores for the keys' hyphens."""
    entries = dict(table or {}).items()
    return {key.replace("-", "_"): value for key, value in entries if value is not None}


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
