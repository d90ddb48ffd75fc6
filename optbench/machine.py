"""The processor, and the cores and memory that affinity masks and cgroups leave this process."""

from __future__ import annotations

import math
import os
import platform
import re
from collections.abc import Iterator
from pathlib import Path

import psutil


def usable_cores(root: Path = Path("/")) -> int:
    """Return the number of cores, after the affinity mask and any CPU quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    for folder in _cgroups(root, "cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:
            cores = min(cores, math.ceil(quota[0] / quota[1]))
    return max(1, cores)


def usable_memory(root: Path = Path("/")) -> int:
    """Return the bytes that are free to take, after any memory limit."""
    free: int = psutil.virtual_memory().available
    for folder in _cgroups(root, "memory"):
        for limit in _numbers(folder / "memory.max") + _numbers(folder / "memory.limit_in_bytes"):
            # The group's file cache is given up on demand, so only its other memory is taken.
            words = _text(folder / "memory.stat").split()
            stat = dict(zip(words[::2], words[1::2], strict=False))
            free = min(free, limit - int(stat.get("anon", stat.get("total_rss", 0))))
    return max(0, free)


def processor_name(root: Path = Path("/")) -> str:
    """Return the model of this machine's CPU, as far as the system tells it."""
    lines = re.findall(r"^([\w ]+?)\s*:(.+)", _text(root / "proc/cpuinfo"), re.MULTILINE)
    fields = {key: " ".join(value.split()) for key, value in lines}
    name = fields.get("model name") or platform.processor() or platform.machine()
    # A virtual machine may give every generation of a processor one name, with no number in it.
    if not re.search(r"\d", name) and {"cpu family", "model"} <= fields.keys():
        return f"{name}, family {fields['cpu family']}, model {fields['model']}"
    return name


def _cgroups(root: Path, controller: str) -> Iterator[Path]:
    """Yield this process's cgroup and those above it, under version 1 or 2."""
    for line in _text(root / "proc/self/cgroup").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            inner = Path(group.lstrip("/"))
            for folder in (inner, *inner.parents):
                yield root / "sys/fs/cgroup" / controllers / folder


def _numbers(path: Path) -> list[int]:
    """Return a file's whole numbers, leaving out "max" and -1, which mean no limit."""
    return [int(word) for word in _text(path).split() if word.isdigit()]


def _text(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
