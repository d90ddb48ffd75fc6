"""Which devices `--device` stands for."""

from __future__ import annotations

import re
from importlib.util import find_spec

from optbench.engines.base import EngineSpec
from optbench.engines.registry import traits
from optbench.errors import InputError


def find_devices(text: str, spec: EngineSpec) -> tuple[str, ...]:
    """Return the devices that an engine will use. One that is asked for must exist."""
    asked = tuple(dict.fromkeys(part.strip() for part in text.lower().split(",")))
    if asked == ("cpu",):
        return asked
    if asked == ("auto",):
        return (accelerators()[:1] if traits(spec.engine).uses_device(spec) else ()) or ("cpu",)
    for name in asked:
        if not re.fullmatch(r"cuda(:\d+)?|mps", name):
            raise InputError(
                f"Unknown device {text!r}. Use auto, cpu, mps, cuda, cuda:N, or several GPUs as "
                "cuda:0,cuda:1."
            )
    present = accelerators()
    asked = tuple("cuda:0" if name == "cuda" else name for name in asked)
    if not set(asked) <= set(present):
        raise InputError(
            f"The device {text} is not available: PyTorch sees {', '.join(present) or 'no GPU'}. "
            "Use --device cpu, or check the driver and that PyTorch was built for your GPU."
        )
    return asked if traits(spec.engine).uses_device(spec) else ("cpu",)


def accelerators() -> tuple[str, ...]:
    """Return the GPUs that PyTorch sees."""
    if not find_spec("torch"):
        return ()
    import torch

    if torch.cuda.is_available():
        return tuple(f"cuda:{index}" for index in range(torch.cuda.device_count()))
    return ("mps",) if torch.backends.mps.is_available() else ()
