"""The states that no conformer may newly fall into, whatever the means say."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from optbench.metrics.scores import Verdict, has_failed, has_not_moved


@dataclass(frozen=True)
class Flag:
    """A state of a conformer. Its test gives None where the state cannot be known."""

    test: Callable[[Verdict], bool | None]
    sentence: str  # with {} for a number of conformers
    label: str | None = None  # is added to a conformer's figures


def _of_end(name: str) -> Callable[[Verdict], bool | None]:
    def test(verdict: Verdict) -> bool | None:
        relaxation = verdict.outcome.relaxation
        ended = relaxation is not None and relaxation.positions is not None
        return getattr(relaxation, name) if ended else None

    return test


def _of_strain(name: str) -> Callable[[Verdict], bool | None]:
    def test(verdict: Verdict) -> bool | None:
        strain = verdict.outcome.strain
        if strain is None or not strain.gradients:
            return None
        return strain.energy is None if name == "failed" else getattr(strain, name)

    return test


_ISOMER = "The %s of {} newly changed, which gives another molecule"
FLAGS = {
    "n_bonds_changed": Flag(_of_end("bonds_changed"), _ISOMER % "bonds", "bonds changed"),
    "n_stereo_changed": Flag(
        _of_end("stereo_changed"), _ISOMER % "stereochemistry", "stereochemistry changed"
    ),
    "n_failed": Flag(has_failed, "{} newly failed"),
    "n_not_moved": Flag(has_not_moved, "{} did not move from the start", "did not move"),
    "n_strain_failed": Flag(_of_strain("failed"), "The strain of {} newly failed", "no strain"),
    "n_strain_lower_bound": Flag(
        _of_strain("lower_bound"), "The strain of {} is newly a lower bound", "a lower bound"
    ),
    "n_strain_bonds_changed": Flag(
        _of_strain("bonds_changed"),
        "The oracle newly relaxes {} to another molecule",
        "strain to another molecule",
    ),
}
