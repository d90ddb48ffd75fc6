"""The stored result of one frame."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class SinglePoint:
    """The calculator's energy of a frame, in eV. Exactly one of `energy` and `failure` is set."""

    energy: float | None
    failure: str | None = None
    raised: bool = False  # `failure` is an error in outside code, which the next run tries again
    seconds: float = 0.0
