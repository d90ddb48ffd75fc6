"""How tasks word and scale the errors of bonds, angles and torsions."""

from __future__ import annotations

import math

AROMATIC = "A colon is an aromatic bond."


def shown_size(kind: str, error: float) -> float:
    """Return the error of a bond in Å, or that of an angle or a torsion in degrees."""
    return error if kind == "bond" else math.degrees(error)


def plural(kind: str, group: str) -> str:
    """Return the name of all the terms of one chemical kind, such as "S–H bonds"."""
    return f"torsions about {group}" if kind == "torsion" else f"{group} {kind}s"
