"""Which results of optbench 0.4 and earlier were wrong for their level's name."""

from __future__ import annotations

from collections.abc import Iterable

_KRYPTON = 36


def correction(level: str, numbers: Iterable[int]) -> str | None:
    """Return what optbench 0.4 and earlier did wrong at a level for these elements, if anything.

    The answer is a clause to follow "optbench 0.4 and earlier ".
    """
    functional, _, basis = level.partition("/")
    if functional in ("cf22d", "coach", "beefvdw"):
        return f"left out the dispersion term that is part of {functional}"
    if basis == "6-31g(2df,p)":
        return f"gave {basis} the wrong exponents and Cartesian f functions"
    heavy = any(z > _KRYPTON for z in numbers)
    if heavy and basis == "pob-tzvp-rev2":
        return "used valence shells without their core potential"
    if heavy and basis == "dzvp":
        return "fitted an all-electron basis beyond krypton with a set made for a core potential"
    return None
