"""Calling a plug-in's factory, with its card's settings and its device."""

from __future__ import annotations

import errno
import inspect
import re
import traceback
from typing import Any

from optbench.engines import interpreter
from optbench.engines.base import Engine, EngineSpec, Hardware
from optbench.engines.importing import describe, load_object
from optbench.errors import InputError, MachineError, is_out_of_memory

GPU_NAME = r"cuda(:\d+)?|mps"
_MACHINE_ERRNOS = {errno.ENOMEM, errno.ENOSPC, errno.EDQUOT, errno.EIO, errno.EMFILE, errno.ESTALE}


def is_machine_fault(error: BaseException) -> bool:
    """Return whether a plug-in's exception is the machine's fault, such as a lack of memory."""
    return (
        is_out_of_memory(error)
        or isinstance(error, (MachineError, TimeoutError, ConnectionError))
        or (isinstance(error, OSError) and error.errno in _MACHINE_ERRNOS)
        or "cuda error" in str(error).lower()
    )


def _factory(spec: EngineSpec) -> Any:
    return load_object(f"{spec.file}:{spec.factory}" if spec.file else str(spec.factory))


def _takes_device(factory: Any, spec: EngineSpec) -> bool:
    """Return whether the factory has a `device` parameter that the card's settings leave unset."""
    try:
        return "device" in inspect.signature(factory).parameters and "device" not in spec.settings
    except (TypeError, ValueError):
        return False


def card_device(spec: EngineSpec) -> str | None:
    """Return the `device` among a card's settings, if it is written as for `--device`."""
    named = str(spec.settings.get("device"))
    return named if re.fullmatch(f"cpu|{GPU_NAME}", named) else None


def uses_device(spec: EngineSpec) -> bool:
    """Whether the factory can be given a GPU: its card names one, or leaves `device` open."""
    if named := card_device(spec):
        return named != "cpu"
    if spec.python:
        return interpreter.uses_device(spec)
    return _takes_device(_factory(spec), spec)


def call_factory(spec: EngineSpec, factory: Any, keywords: dict[str, Any], origin: str) -> Any:
    """Call a factory, and blame its error on the machine or on keywords from `origin`."""
    try:
        return factory(**keywords)
    except InputError:
        raise
    except (Exception, SystemExit) as error:
        if is_machine_fault(error):
            raise MachineError(describe(error), traceback.format_exc()) from error
        raise InputError(
            f"The factory of {spec.name} raised {describe(error)}. It is called with {origin}, "
            "as keyword arguments."
        ) from error


def make(spec: EngineSpec, hardware: Hardware) -> Any:
    """Return a new ASE calculator or `Engine` from the factory."""
    factory = _factory(spec)
    settings = dict(spec.settings)
    if _takes_device(factory, spec) or (hardware.placed and card_device(spec)):
        settings["device"] = hardware.device
    origin = "the [settings] of its card and any --calc-option"
    made = call_factory(spec, factory, settings, origin)
    if not isinstance(made, Engine) and not (
        hasattr(made, "get_forces") and hasattr(made, "get_potential_energy")
    ):
        raise InputError(
            f"The factory of {spec.name} returned a {type(made).__name__}. It must return an ASE "
            "calculator or an optbench.Engine."
        )
    return made
