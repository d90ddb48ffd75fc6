"""Queries of the CUDA driver about this process, which work whatever library uses the GPU."""

from __future__ import annotations

import ctypes
import functools
import os
import sys

_VISIBLE = "CUDA_VISIBLE_DEVICES"
_COMPUTE_MODE = 20  # CU_DEVICE_ATTRIBUTE_COMPUTE_MODE, which is 0 if processes may share the GPU
# JAX and TensorFlow would otherwise take most of the memory at their first call.
_ON_DEMAND = {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "TF_FORCE_GPU_ALLOW_GROWTH": "true"}


@functools.cache
def _driver() -> ctypes.CDLL | None:
    try:
        return ctypes.CDLL("libcuda.so.1")
    except OSError:
        return None


def _driver_call(function: str, *arguments: object) -> bool:
    """Call a function of the CUDA driver API, and return whether it succeeded."""
    driver = _driver()
    return bool(driver and driver.cuInit(0) == 0 and getattr(driver, function)(*arguments) == 0)


def gpus() -> tuple[str, ...]:
    """Return the GPUs that this process sees."""
    count = ctypes.c_int()
    found = _driver_call("cuDeviceGetCount", ctypes.pointer(count))
    return tuple(f"cuda:{index}" for index in range(count.value if found else 0))


def gpu_name(device: str = "cuda") -> str:
    """Return the model of one of this process's GPUs, or "unknown"."""
    name, index = ctypes.create_string_buffer(256), int(device.partition(":")[2] or 0)
    found = _driver_call("cuDeviceGetName", name, len(name), index)
    return name.value.decode(errors="replace") if found else "unknown"


def environment(device: str) -> dict[str, str]:
    """Return environment variables that show a child process only this GPU, or no CUDA GPU.

    `cuda:N` counts among the GPUs that this process was given, by number or by UUID.
    """
    if not device.startswith("cuda"):
        return {_VISIBLE: ""} if _driver() else {}
    index, given = int(device.partition(":")[2] or 0), os.environ.get(_VISIBLE)
    chosen = given.split(",")[index].strip() if given else str(index)
    return {name: os.environ.get(name, on) for name, on in _ON_DEMAND.items()} | {_VISIBLE: chosen}


def in_use() -> bool:
    """Whether any library has begun to compute on this process's first GPU."""
    flags, active = ctypes.c_uint(), ctypes.c_int()
    found = _driver_call(
        "cuDevicePrimaryCtxGetState", 0, ctypes.pointer(flags), ctypes.pointer(active)
    )
    return found and bool(active.value)


def gpu_in_use() -> bool:
    """Whether anything in this process has computed on a GPU."""
    torch = sys.modules.get("torch")
    on_mps = torch and torch.backends.mps.is_available() and torch.mps.current_allocated_memory()
    return bool(on_mps) or in_use()


def tf32_state() -> str:
    """Return "on" or "off" for TF32 in this process's matrix products, or else "unknown"."""
    if forced := {"0": "off", "1": "on"}.get(os.environ.get("NVIDIA_TF32_OVERRIDE", "")):
        return forced
    if (torch := sys.modules.get("torch")) is None:
        return "unknown"
    matmul = torch.backends.cuda.matmul
    if hasattr(matmul, "fp32_precision"):  # since PyTorch 2.9
        return "on" if matmul.fp32_precision == "tf32" else "off"
    return "on" if matmul.allow_tf32 else "off"


def gpu_state() -> tuple[bool, int | None, str]:
    """Return whether this process uses a GPU, how many like it fit there, and its TF32 state."""
    return gpu_in_use(), room_for_workers(), tf32_state()


def room_for_workers() -> int | None:
    """Return how many processes like this one fit on the GPU, or None if that is unknown.

    Further processes may take half of the free memory; the rest is for batches. All memory in use
    counts as this process's, so a GPU that has other users gets fewer workers.
    """
    mode, free, total = ctypes.c_int(), ctypes.c_size_t(), ctypes.c_size_t()
    if _driver_call("cuDeviceGetAttribute", ctypes.pointer(mode), _COMPUTE_MODE, 0) and mode.value:
        return 1
    if not _driver_call("cuMemGetInfo_v2", ctypes.pointer(free), ctypes.pointer(total)):
        return None
    return 1 + free.value // 2 // max(1, total.value - free.value)
