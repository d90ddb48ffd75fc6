"""Where and how hard to work. None of it changes a result."""

from __future__ import annotations

from dataclasses import dataclass, replace

from optbench import machine
from optbench.engines.base import GIB, Hardware
from optbench.errors import check_positive

_KEPT_FREE = GIB // 2  # for the main process
_WORKERS_PER_GPU = 2  # one steps its optimizers while the GPU computes for the other


@dataclass(frozen=True)
class Resources:
    """The user's choices; None leaves one to optbench."""

    device: str = "auto"
    workers: int | None = None
    scheduler: str | None = None  # an address, a scheduler file (.json) or a queue config (.toml)
    batch_atoms: int | None = None
    timeout: float | None = None  # seconds for one call of an engine
    use_cache: bool = True

    def __post_init__(self) -> None:
        check_positive(workers=self.workers, batch_atoms=self.batch_atoms, timeout=self.timeout)


def share_out(
    workers: int | None, memory_per_worker: int, cores: int, memory: int
) -> list[Hardware]:
    """Return each worker's share: one core each, or more where memory allows fewer workers."""
    memory = max(memory - _KEPT_FREE, GIB // 4)
    count = workers or max(1, min(cores, memory // memory_per_worker))
    threads = 1 if workers else cores // count
    return [Hardware("cpu", threads, memory // count)] * count


def workers_per_gpu(asked: int | None, gpus: int, batched: bool, memory_per_worker: int) -> int:
    """Return how many workers a GPU should have, if its own memory holds them."""
    if asked or not batched:
        return asked or 1
    carried = share_out(None, memory_per_worker, machine.usable_cores(), machine.usable_memory())
    return max(1, min(_WORKERS_PER_GPU, len(carried) // gpus))


def local_workers(
    resources: Resources, memory_per_worker: int, devices: tuple[str, ...] = ("cpu",)
) -> list[Hardware]:
    """Return the workers for this machine.

    `devices` holds each worker's GPU, or "cpu" for as many workers as the CPU can carry. These see
    no GPU. With no device at all they see every one, as they must to find out what there is.
    """
    memory = machine.usable_memory()
    if devices and devices != ("cpu",):
        memory //= len(devices)
        return [Hardware(gpu, 1, memory, True, sharers=devices.count(gpu)) for gpu in devices]
    shares = share_out(resources.workers, memory_per_worker, machine.usable_cores(), memory)
    return [replace(share, placed=bool(devices)) for share in shares]
