"""The mean absolute errors of energies, in kcal/mol, and of force components, in kcal/mol/Å."""

from __future__ import annotations

from dataclasses import dataclass

from optbench.engines.base import EnergyZero
from optbench.tasks.declarations import Column, Declarations
from optbench.tasks.energies.metrics import SinglePoint
from optbench.tasks.minima import metrics as minima
from optbench.tasks.relaxation import metrics as relaxation


@dataclass(frozen=True)
class Prediction(SinglePoint):
    """The calculator's energy of a conformer, and the error of its forces."""

    force_error_sum: float | None = None  # absolute, over all components, in eV/Å
    zero: EnergyZero | None = None  # of `energy`; None if the set's cannot be compared with it
    left_out: str | None = None  # the notice that says why `zero` is None


@dataclass(slots=True)
class LabelErrors:
    """One conformer's errors. None stands for unknown or not compared."""

    point: Prediction
    covered: bool
    energy_kcal: float | None = None  # the calculator's less the set's
    forces_kcal: float | None = None  # the mean absolute error of its components
    unreferenced: bool = False  # its formation energy is unknown


DECLARED = Declarations(LabelErrors)

ENERGY_MAE = DECLARED.metric(
    "energy_mae_kcal",
    "mean",
    lambda e: e.energy_kcal and abs(e.energy_kcal),
    Column("energy MAE", "kcal/mol", 3),
    tolerance=0.02,
    ranks_on_equal_terms=True,
)
FORCES_MAE = DECLARED.metric(
    "forces_mae_kcal",
    "mean",
    lambda e: e.forces_kcal,
    Column("force MAE", "kcal/mol/Å", 3),
    tolerance=0.01,
    ranks_on_equal_terms=True,
    is_per_atom=True,
)
PCT_COVERED = DECLARED.share(minima.PCT_COVERED, lambda e: e.covered)
DECLARED.share(relaxation.SECONDS, lambda e: e.point.seconds if e.covered else None)

DECLARED.share(minima.N_COVERED, lambda e: e.covered)
N_FAILED = DECLARED.share(relaxation.N_FAILED, lambda e: not e.covered)
N_RAISED = DECLARED.share(relaxation.N_RAISED, lambda e: e.point.raised)
DECLARED.count("n_energy", lambda e: e.energy_kcal is not None)
N_FORCES = DECLARED.count("n_forces", lambda e: e.forces_kcal is not None)

DECLARED.figure("energy_error_kcal", lambda e: e.energy_kcal, Column("energy error", "kcal/mol", 3))
DECLARED.figure("forces_error_kcal", lambda e: e.forces_kcal, Column("force MAE", "kcal/mol/Å", 3))
