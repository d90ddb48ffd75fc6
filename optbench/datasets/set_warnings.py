"""The opening words of a set's warnings, by which other code recognises them in stored runs."""

from __future__ import annotations

from collections.abc import Iterable

from optbench.errors import InputError

NOT_MINIMA = "This set does not hold minima"
LEVEL_ASSUMED = "The level of theory was assumed"
RELATIVE_ENERGIES = "This set's energies are relative"


def has_warning(warnings: Iterable[str], opening: str) -> bool:
    """Return whether one of a set's warnings is of the kind that has this opening."""
    return any(warning.startswith(opening) for warning in warnings)


def check_totals(warnings: Iterable[str]) -> None:
    """Refuse to score with an oracle a set whose warnings say that it has no total energies."""
    if has_warning(warnings, RELATIVE_ENERGIES):
        raise InputError(
            f"{RELATIVE_ENERGIES}, so an oracle's total energies cannot be set against them. Run "
            "with --oracle none for ΔΔE from the file, or with --energy-unit ignore to have the "
            "oracle compute the energies of the minima."
        )
