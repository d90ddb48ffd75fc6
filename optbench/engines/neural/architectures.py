"""Recognise a checkpoint's architecture from its tensors, and build the network."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch import Tensor

from optbench.engines.base import EngineSpec, settings_of
from optbench.engines.neural.dimenet import DimeNetPlusPlus
from optbench.engines.neural.equiformer import EquiformerV2
from optbench.engines.neural.escn import ESCN
from optbench.engines.neural.gemnet import GemNetOC
from optbench.engines.neural.graphormer import Graphormer3D
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.painn import PaiNN, PaiNNOC
from optbench.engines.neural.schnet import SchNet
from optbench.errors import InputError
from optbench.units import HARTREE, KCAL_PER_MOL

ARCHITECTURES: tuple[type[Network], ...] = (
    SchNet,
    PaiNN,
    PaiNNOC,
    DimeNetPlusPlus,
    GemNetOC,
    ESCN,
    EquiformerV2,
    Graphormer3D,
)
ENERGY_UNITS = {"hartree": HARTREE, "eV": 1.0, "kcal/mol": KCAL_PER_MOL}
#: The settings that every architecture takes.
COMMON: Settings = {"energy_unit": "hartree", "ignore_charge": False}


def recognise(tensors: Mapping[str, Tensor], path: Path) -> tuple[type[Network], str]:
    """Return the architecture, and the prefix that wrappers put before its tensors' names."""
    for architecture in ARCHITECTURES:
        for name in tensors:
            if f".{name}".endswith(f".{architecture.signature}"):
                return architecture, name.removesuffix(architecture.signature)
    known = ", ".join(architecture.name for architecture in ARCHITECTURES)
    raise InputError(
        f"{path} fits no architecture that optbench knows ({known}): its first tensor is "
        f"{next(iter(tensors))[:120]!r}. To run another network, wrap it in an ASE calculator and "
        "pass --calc file.py:factory."
    )


def complete_settings(architecture: type[Network], spec: EngineSpec) -> Settings:
    """Return a card's settings over the published ones, having checked them."""
    defaults = {**COMMON, **architecture.defaults}
    settings = settings_of(spec, **defaults)
    for key, value in spec.settings.items():
        if wanted := _unmet(key, value, defaults[key]):
            raise InputError(f"{spec.name}: `{key}` must be {wanted}, not {value!r}.")
    return settings


def _unmet(key: str, value: Any, default: Any) -> str | None:
    """Return the allowed range of a setting whose value is outside it, or else None."""
    if key == "energy_unit":
        return None if value in ENERGY_UNITS else f"one of {', '.join(ENERGY_UNITS)}"
    if isinstance(default, bool):
        return None
    if isinstance(value, bool) or not abs(value) < 2**31:
        return f"a number like {default}"
    return None if value > 0 or key == "energy_shift" else "above 0"
