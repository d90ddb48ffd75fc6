"""Resolving `--device` to the devices that an engine runs on."""

from __future__ import annotations

import platform
import re
from importlib.util import find_spec

from optbench.engines import cuda
from optbench.engines.base import EngineSpec
from optbench.engines.factories import GPU_NAME, card_device
from optbench.engines.registry import traits
from optbench.errors import InputError


def wanted_device(text: str, spec: EngineSpec) -> str:
    """Return `--device`, or in place of `auto` the device that the engine's card names."""
    text = text.strip().lower()
    return card_device(spec) or text if text == "auto" else text


def find_devices(text: str, spec: EngineSpec) -> tuple[str, ...]:
    """Return the devices that an engine may use. Raise `InputError` if a named GPU is absent."""
    text = wanted_device(text, spec)
    asked = tuple(dict.fromkeys(part.strip() for part in text.split(",")))
    if asked == ("cpu",):
        return asked
    if asked == ("auto",):
        if selects_own_device(spec):  # without importing PyTorch, which it may not need
            apple = (platform.system(), platform.machine()) == ("Darwin", "arm64")
            return cuda.gpus()[:1] or ("mps" if apple else "cpu",)
        gpus = _visible_gpus(spec) if traits(spec.engine).uses_device(spec) else ()
        return gpus[:1] or ("cpu",)
    if not all(re.fullmatch(GPU_NAME, name) for name in asked):
        raise InputError(
            f"Unknown device {text!r}. Use auto, cpu, mps, cuda, cuda:N, or several GPUs as "
            "cuda:0,cuda:1."
        )
    present = _visible_gpus(spec)
    asked = tuple(dict.fromkeys("cuda:0" if name == "cuda" else name for name in asked))
    if not set(asked) <= set(present):
        raise InputError(
            f"The device {text} is not available: {spec.name} sees "
            f"{', '.join(present) or 'no GPU'}. Use --device cpu, or check the driver, "
            "CUDA_VISIBLE_DEVICES, and that PyTorch was built for your GPU."
        )
    return asked if traits(spec.engine).uses_device(spec) or selects_own_device(spec) else ("cpu",)


def device_in_process(text: str, spec: EngineSpec) -> str:
    """Return the device for an engine in the caller's process, whose GPUs cannot be hidden.

    A GPU is named `cuda`, which every library accepts, unless the user chose among several.
    """
    text = wanted_device(text, spec)
    if text == "auto" and selects_own_device(spec):
        return "cpu"  # a placeholder, since its factory takes no device
    device = find_devices(text, spec)[0]
    if device == "cpu" or (":" in text and len(_visible_gpus(spec)) > 1):
        return device
    return device.partition(":")[0]


def selects_own_device(spec: EngineSpec) -> bool:
    """Whether an engine cannot be told its device, and so may take any GPU that it sees."""
    declared = traits(spec.engine)
    return declared.outside_code and not card_device(spec) and not declared.uses_device(spec)


def accelerators() -> tuple[str, ...]:
    """Return the GPUs that PyTorch sees."""
    if not find_spec("torch"):
        return ()
    import torch

    if torch.cuda.is_available():
        return tuple(f"cuda:{index}" for index in range(torch.cuda.device_count()))
    return ("mps",) if torch.backends.mps.is_available() else ()


def _visible_gpus(spec: EngineSpec) -> tuple[str, ...]:
    """Return the GPUs that an engine can use.

    The built-in networks need PyTorch to see a GPU. A plug-in may reach it through another library.
    """
    declared = traits(spec.engine)
    ours = not declared.outside_code and declared.uses_device(spec)
    return accelerators() if ours else cuda.gpus() or accelerators()
