"""The metrics of strain, which need no reference.

strain   E_T minus the energy of the minimum that the oracle reaches from s_T
gap      residual - strain, which is the energy from s_opt to that minimum
settled  not diverged, and strain < 1 kcal/mol
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from optbench.records import Strain
from optbench.tasks.assessment import Assessment
from optbench.tasks.declarations import Column, Declarations, Rule
from optbench.tasks.relaxation.metrics import SUCCESS_KCAL, RelaxationFigures
from optbench.units import KCAL_PER_MOL


@dataclass(slots=True)
class StrainFigures:
    """How far one conformer ends from its own minimum. None stands for unknown or undefined."""

    strain: Strain | None
    diverged: bool
    kcal: float | None = None
    own_kcal: float | None = None  # the same, unless that minimum is another molecule's
    gap_kcal: float | None = None
    settled: bool | None = None


def assess(assessments: Sequence[Assessment]) -> None:
    """Add each conformer's strain. Without a reference, it decides the conformer's status."""
    for each in assessments:
        strain, figures = each.outcome.strain, each.part(RelaxationFigures)
        each.add(found := StrainFigures(strain, bool(figures.diverged)))
        if strain is None or not figures.scored:
            continue
        found.kcal = None if strain.energy is None else strain.energy / KCAL_PER_MOL
        found.own_kcal = None if strain.bonds_changed else found.kcal
        small = found.own_kcal is not None and found.own_kcal < SUCCESS_KCAL
        found.settled = small and not strain.lower_bound and not figures.diverged
        if figures.residual_kcal is not None and found.own_kcal is not None:
            found.gap_kcal = figures.residual_kcal - found.own_kcal
        if figures.residual_kcal is None and found.kcal is not None:
            each.badness = found.kcal
        if each.status == "scored":
            each.status = "settled" if found.settled else "strained"


def _if_tried(test: Callable[[Strain], bool]) -> Callable[[StrainFigures], bool | None]:
    """Return a test of the strains for which the oracle was asked for a gradient."""
    return lambda s: test(s.strain) if s.strain and s.strain.gradients else None


_is_unknown = _if_tried(lambda strain: strain.energy is None or strain.lower_bound)

DECLARED = Declarations(StrainFigures)

PCT_SETTLED = DECLARED.metric(
    "pct_settled",
    "share",
    lambda s: s.settled,
    Column("pct_settled", "%", 1),
    higher_is_better=True,
    tolerance=1.0,
    within_noise="keep",
)
STRAIN_MEAN = DECLARED.metric(
    "strain_kcal",
    "mean",
    lambda s: None if s.diverged else s.own_kcal,
    Column("strain", "kcal/mol", 2),
    tolerance=0.1,
    within_noise="keep",
    is_unproven=lambda s: not s.diverged and bool(_is_unknown(s)),
)
GAP = DECLARED.metric(
    "gap_kcal",
    "mean",
    lambda s: None if s.diverged else s.gap_kcal,
    Column("gap", "kcal/mol", 2),
    within_noise="keep",
)

N_FAILED = DECLARED.count(
    "n_strain_failed",
    _if_tried(lambda strain: strain.energy is None),
    Rule("The strain of {} newly failed", "no strain"),
)
N_LOWER_BOUND = DECLARED.count(
    "n_strain_lower_bound",
    _if_tried(lambda strain: strain.lower_bound),
    Rule("The strain of {} is newly a lower bound", "a lower bound"),
)
N_BONDS_CHANGED = DECLARED.count(
    "n_strain_bonds_changed",
    _if_tried(lambda strain: strain.bonds_changed),
    Rule("The oracle newly relaxes {} to another molecule", "strain to another molecule"),
)

EACH_STRAIN = DECLARED.figure("strain_kcal", lambda s: s.kcal, STRAIN_MEAN.column)
DECLARED.figure("strain_lower_bound", lambda s: s.strain and s.strain.lower_bound)
DECLARED.figure("strain_bonds_changed", lambda s: s.strain and s.strain.bonds_changed)
DECLARED.figure("strain_gradients", lambda s: s.strain and s.strain.gradients)
DECLARED.figure("gap_kcal", lambda s: s.gap_kcal)
