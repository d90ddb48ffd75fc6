"""Full float32 precision for a network, whatever the process around it has set."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from optbench.errors import InputError


@contextlib.contextmanager
def full_precision(device: str) -> Iterator[None]:
    """Turn off TF32, bfloat16 products and autocast within the block.

    TF32 rounds each factor to 10 bits, which swamps a converged force and a finite difference.
    """
    kind = device.partition(":")[0]
    with contextlib.ExitStack() as stack:
        if _products_are_rounded():
            stack.enter_context(_ieee_products())
        if kind != "mps" and torch.is_autocast_enabled(kind):
            stack.enter_context(torch.autocast(kind, enabled=False))
        if kind == "cuda":  # the fused kernels ignore the setting, and their gradients vary
            stack.enter_context(sdpa_kernel(SDPBackend.MATH))
        yield


def check_products(device: str) -> None:
    """Refuse a device whose matrix products lose bits, as they do if the driver forces TF32."""
    factor = torch.full((256, 256), 1 + 2.0**-12, dtype=torch.float32, device=device)
    with full_precision(device):
        product = factor @ torch.eye(256, dtype=torch.float32, device=device)
    if float((product - factor).abs().max()) > 2.0**-16:
        raise InputError(
            f"Matrix products on {device} have less than float32's precision, although TF32 is "
            "off in PyTorch. Unset NVIDIA_TF32_OVERRIDE, or use --device cpu."
        )


def _settings() -> dict[object, str]:
    """Return each backend's precision. PyTorch has had these since 2.9, beside the older one."""
    backends = torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None)
    return {each: found for each in backends if (found := getattr(each, "fp32_precision", None))}


def _overall_setting() -> str:
    try:
        return torch.get_float32_matmul_precision()
    except RuntimeError:  # only the backends' own settings were used
        return "highest"


def _products_are_rounded() -> bool:
    return _overall_setting() != "highest" or not {*_settings().values()} <= {"none", "ieee"}


@contextlib.contextmanager
def _ieee_products() -> Iterator[None]:
    overall, settings = _overall_setting(), _settings()
    torch.set_float32_matmul_precision("highest")  # which sets the backends too
    try:
        yield
    finally:
        torch.set_float32_matmul_precision(overall)
        for backend, setting in settings.items():
            setattr(backend, "fp32_precision", setting)  # noqa: B010 (older releases lack it)
