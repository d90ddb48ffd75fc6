"""How far a calculator drifts from DFT minima, in the terms of OpenFF's benchmarks (yammbs)."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass

import numpy as np

from optbench.conformer import Conformer, Floats
from optbench.records import Relaxation
from optbench.store.compact import packed
from optbench.tasks.declarations import Column, Declarations
from optbench.units import BOHR, HARTREE

LARGEST_FORCE = 3e-3 * HARTREE / BOHR  # at a minimum: above Gaussian's loosest threshold


@dataclass(slots=True)
class Drift:
    """How one conformer has moved from its minimum. None stands for unknown or undefined."""

    covered: bool | None = None  # it was relaxed, and is still the same molecule
    tfd: float | None = None
    bond_rms: float | None = None  # Å
    angle_rms: float | None = None  # degrees
    torsion_rms: float | None = None
    reference_kcal: float | None = None  # above the zero
    relative_kcal: float | None = None  # the calculator's, after relaxation
    dde_kcal: float | None = None
    no_dde: str | None = None  # why there is none: "alone", "no energy" or "no zero"
    lowest_kept: bool | None = None  # of the zero: it is the calculator's lowest too
    merged: bool | None = None  # of the others: it fell into a conformer that DFT puts lower
    has_large_forces: bool = False  # the set's stored forces show that it is no minimum


def drift_of(relaxation: Relaxation) -> Drift:
    """Return what a conformer's own relaxation shows."""
    if relaxation.failure or relaxation.bonds_changed or relaxation.stereo_changed:
        return Drift(False)
    totals = totals_of(relaxation)
    rms = {term: math.sqrt(squares / count) for term, (count, *_, squares) in totals.items()}
    angle, torsion = (rms.get(term) and math.degrees(rms[term]) for term in ("angle", "torsion"))
    return Drift(True, relaxation.tfd, rms.get("bond"), angle, torsion)


def totals_of(relaxation: Relaxation) -> dict[str, list[float]]:
    """Return a relaxation's `deviations`, summed over all bonds, all angles and all torsions."""
    rows = packed(relaxation.deviations)
    terms, members = _terms_of(rows.names)
    return dict(zip(terms, (members @ rows.matrix).tolist(), strict=True))


@functools.lru_cache(4096)
def _terms_of(names: tuple[str, ...]) -> tuple[list[str], Floats]:
    """Return the first words of some names, and a matrix (words, names) of which has which."""
    words = [name.partition(" ")[0] for name in names]
    terms = list(dict.fromkeys(words))
    members = np.array([word == term for term in terms for word in words], dtype=np.float64)
    return terms, members.reshape(len(terms), len(words))


def has_large_forces(conformer: Conformer) -> bool:
    """Return whether the stored forces show that a supposed minimum is none."""
    forces = conformer.forces
    return forces is not None and bool(np.linalg.norm(forces, axis=1).max() > LARGEST_FORCE)


DECLARED = Declarations(Drift)

PCT_COVERED = DECLARED.metric(
    "pct_covered",
    "share",
    lambda d: d.covered,
    Column("covered", "%", 1, has_interval=False),
    higher_is_better=True,
    tolerance=0.5,
)
TFD = DECLARED.metric(
    "tfd_mean", "mean", lambda d: d.tfd, Column("TFD", "mean", 3), tolerance=0.005
)
DDE_MAE = DECLARED.metric(
    "dde_mae_kcal",
    "mean",
    lambda d: d.dde_kcal and abs(d.dde_kcal),
    Column("|ΔΔE|", "kcal/mol", 2),
    tolerance=0.05,
)
BOND_RMS = DECLARED.metric(
    "bond_rms_mean", "mean", lambda d: d.bond_rms, Column("bonds", "RMS, Å", 4), tolerance=0.001
)
ANGLE_RMS = DECLARED.metric(
    "angle_rms_mean", "mean", lambda d: d.angle_rms, Column("angles", "RMS, °", 2), tolerance=0.1
)
TORSION_RMS = DECLARED.metric(
    "torsion_rms_mean",
    "mean",
    lambda d: d.torsion_rms,
    Column("torsions", "RMS, °", 1),
    tolerance=1.0,
)
PCT_LOWEST_KEPT = DECLARED.metric(
    "pct_lowest_kept",
    "share",
    lambda d: d.lowest_kept,
    Column("lowest kept", "%", 1),
    higher_is_better=True,
)
PCT_MERGED = DECLARED.metric("pct_merged", "share", lambda d: d.merged, Column("merged", "%", 1))

N_COVERED = DECLARED.count("n_covered", lambda d: d.covered)
N_WITHOUT_TFD = DECLARED.count("n_without_tfd", lambda d: d.covered and d.tfd is None)
N_DDE = DECLARED.count("n_dde", lambda d: d.dde_kcal is not None)
N_DDE_ALONE = DECLARED.count("n_dde_alone", lambda d: d.no_dde == "alone")
N_DDE_NO_ENERGY = DECLARED.count("n_dde_no_energy", lambda d: d.no_dde == "no energy")
N_DDE_NO_ZERO = DECLARED.count("n_dde_no_zero", lambda d: d.no_dde == "no zero")
N_NOT_MINIMA = DECLARED.count("n_not_minima", lambda d: d.has_large_forces)

EACH_TFD = DECLARED.figure("tfd", lambda d: d.tfd, Column("TFD", "", 3))
# These need the conformer's whole molecule, which an export of paths or training data may lack.
EACH_REFERENCE = DECLARED.figure(
    "relative_reference_kcal",
    lambda d: d.reference_kcal,
    Column("reference", "kcal/mol", 2),
    is_exported=False,
)
EACH_ENERGY = DECLARED.figure(
    "relative_energy_kcal",
    lambda d: d.relative_kcal,
    Column("calculated", "kcal/mol", 2),
    is_exported=False,
)
EACH_DDE = DECLARED.figure(
    "dde_kcal", lambda d: d.dde_kcal, Column("ΔΔE", "kcal/mol", 2), is_exported=False
)
