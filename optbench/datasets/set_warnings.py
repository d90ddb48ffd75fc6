"""The openings by which a set's warnings are known, for code that reads stored runs."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

from optbench.errors import InputError

NOT_MINIMA = "This set does not hold minima"
LEVEL_ASSUMED = "The level of theory was assumed"
RELATIVE_ENERGIES = "This set's energies are relative"
_MOST_LISTED = 5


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


def listed(names: Sequence[str]) -> str:
    """Return the first few names, and how many more there are."""
    more = len(names) - _MOST_LISTED
    return ", ".join(names[:_MOST_LISTED]) + (f" and {more:,} more" if more > 0 else "")
