"""What every table is made of: cells of plain text, and each metric's column."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

from optbench.metrics.intervals import Interval
from optbench.report.summary import Sample

ABSENT = "–"
# Each metric's heading, unit and decimal places.
COLUMNS = {
    "pct_T": ("pct_T", "%", 1),
    "pct_success": ("pct_success", "%", 1),
    "pct_success_nondiv": ("pct_success_nondiv", "%", 1),
    "pct_div": ("pct_div", "%", 1),
    "residual_kcal": ("residual", "kcal/mol", 2),
    "energy_drop_kcal": ("energy drop", "kcal/mol", 2),
    "rmsd_mean": ("RMSD", "Å", 2),
    "rmsd_std": ("RMSD std", "Å", 2),
    "pct_converged": ("converged", "%", 1),
    "steps_mean": ("steps", "mean", 0),
    "force_calls_mean": ("force calls", "mean", 0),
    "seconds_mean": ("time", "s each", 2),
    "strain_kcal": ("strain", "kcal/mol", 2),
    "pct_settled": ("pct_settled", "%", 1),
    "gap_kcal": ("gap", "kcal/mol", 2),
    "pct_covered": ("covered", "%", 1),
    "tfd_mean": ("TFD", "mean", 3),
    "dde_mae_kcal": ("|ΔΔE|", "kcal/mol", 2),
    "bond_rms_mean": ("bonds", "RMS, Å", 4),
    "angle_rms_mean": ("angles", "RMS, °", 2),
    "torsion_rms_mean": ("torsions", "RMS, °", 1),
    "pct_lowest_kept": ("lowest kept", "%", 1),
    "pct_merged": ("merged", "%", 1),
}


@dataclass(frozen=True)
class Cell:
    """A value, and the ends of its interval."""

    text: str
    ends: tuple[str, str] | None = None


@dataclass(frozen=True)
class Sheet:
    """One table. Its first `text_columns` hold words, and the rest numbers."""

    title: str
    header: list[tuple[str, str]]  # heading and unit
    rows: list[list[Cell]]
    text_columns: int = 1
    subtitle: str = ""
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    leading: bool = False  # on the page it is as wide as the leaderboard, and follows it


def number(value: float | None, places: int, sign: str = "") -> str:
    """Return a number in at most 8 characters."""
    if value is None:
        return ABSENT
    return f"{value:{sign}z.{places}f}" if abs(value) < 1e4 else f"{value:{sign}.1e}"


def cell(value: float | None, ends: Interval | None, places: int, sign: str = "") -> Cell:
    """Return a value with its interval."""
    return Cell(
        number(value, places, sign), ends and (number(ends[0], places), number(ends[1], places))
    )


def headings(names: Sequence[str]) -> list[tuple[str, str]]:
    """Return some metrics' headings and units."""
    return [COLUMNS[name][:2] for name in names]


def cells(sample: Sample, names: Sequence[str]) -> list[Cell]:
    """Return some metrics' values, with their intervals."""
    return [cell(sample.value(name), sample.interval(name), COLUMNS[name][2]) for name in names]
