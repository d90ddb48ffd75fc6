"""Where and how hard to work. None of it changes a result."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from optbench import machine
from optbench.engines.base import GIB, Hardware
from optbench.errors import check_positive

_KEPT_FREE = GIB // 2  # for the main process


@dataclass(frozen=True)
class Resources:
    """The user's choices; None leaves one to optbench."""

    device: str = "auto"
    workers: int | None = None
    scheduler: str | None = None  # an address, a scheduler file (.json) or a queue config (.toml)
    batch_atoms: int | None = None
    timeout: float | None = None  # seconds for one call of an engine
    use_cache: bool = True

    @classmethod
    def among(cls, flags: Mapping[str, Any]) -> Resources:
        """Pick these out of a command's flags."""
        sizes = {name: flags.get(name) for name in ("workers", "batch_atoms", "timeout")}
        check_positive(**sizes)
        device, cache = flags.get("device", "cpu"), not flags.get("no_cache")
        return cls(device, scheduler=flags.get("scheduler"), use_cache=cache, **sizes)


def share_out(
    workers: int | None, memory_per_worker: int, cores: int, memory: int
) -> list[Hardware]:
    """Return each worker's share: one core each, or more where memory allows fewer workers."""
    memory = max(memory - _KEPT_FREE, GIB // 4)
    count = workers or max(1, min(cores, memory // memory_per_worker))
    threads = 1 if workers else cores // count
    return [Hardware("cpu", threads, memory // count)] * count


def local_workers(
    resources: Resources, memory_per_worker: int, devices: tuple[str, ...] = ("cpu",)
) -> list[Hardware]:
    """Return the workers for this machine: one for each GPU, or as many as the CPU can carry."""
    memory = machine.usable_memory()
    if devices != ("cpu",):
        return [Hardware(device, 1, memory // len(devices)) for device in devices]
    return share_out(resources.workers, memory_per_worker, machine.usable_cores(), memory)
