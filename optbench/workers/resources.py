"""The user's resource options decide how cores, memory and GPUs are divided among workers."""

from __future__ import annotations

from dataclasses import dataclass, replace

from optbench import machine
from optbench.engines.base import GIB, Hardware
from optbench.errors import check_positive

_RESERVED_BYTES = GIB // 2  # for the main process


@dataclass(frozen=True)
class Resources:
    """The resource options of a command, which change no result. None lets optbench choose."""

    device: str = "auto"
    workers: int | None = None
    scheduler: str | None = None  # an address, a scheduler file (.json) or a queue config (.toml)
    batch_atoms: int | None = None
    timeout: float | None = None  # seconds for one call of an engine
    use_cache: bool = True

    def __post_init__(self) -> None:
        check_positive(workers=self.workers, batch_atoms=self.batch_atoms, timeout=self.timeout)


def divide_machine(
    workers: int | None, memory_per_worker: int, cores: int, memory: int
) -> list[Hardware]:
    """Return each worker's threads and memory. Memory is in bytes.

    There is one worker a core, or fewer workers with more threads each if memory is short.
    """
    memory = max(memory - _RESERVED_BYTES, GIB // 4)
    count = workers or max(1, min(cores, memory // memory_per_worker))
    threads = 1 if workers else cores // count
    return [Hardware("cpu", threads, memory // count)] * count


def most_workers_per_gpu(gpus: int, memory_per_worker: int) -> int:
    """Return how many workers each GPU can have, if each needs a core and this many bytes."""
    cpu_shares = divide_machine(
        None, memory_per_worker, machine.usable_cores(), machine.usable_memory()
    )
    return max(1, len(cpu_shares) // gpus)


def local_workers(
    resources: Resources, memory_per_worker: int, devices: tuple[str, ...] = ("cpu",)
) -> list[Hardware]:
    """Return the workers for this machine.

    `devices` holds each worker's GPU. ("cpu",) gives as many workers as cores and memory allow,
    and hides every GPU from them. An empty tuple hides none, so that a worker can list the GPUs.
    """
    memory = machine.usable_memory()
    if devices and devices != ("cpu",):
        memory //= len(devices)
        return [Hardware(gpu, 1, memory, True, sharers=devices.count(gpu)) for gpu in devices]
    shares = divide_machine(resources.workers, memory_per_worker, machine.usable_cores(), memory)
    return [replace(share, placed=bool(devices)) for share in shares]
