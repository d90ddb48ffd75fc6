"""Runs with chosen energies, for tests of what is derived from them."""

import numpy as np

from optbench.conformer import Conformer, Geometry, SetInfo
from optbench.records import CalculatorInfo, OracleInfo, Outcome, Protocol, Relaxation, Run, Score
from optbench.units import KCAL_PER_MOL

WATER = Geometry(
    np.array([8, 1, 1]),
    np.array([[0, 0, 0], [0.96, 0, 0], [-0.24, 0.93, 0]]),
    mapped_smiles="[O:1]([H:2])[H:3]",
)
E_OPT = -2000.0
ORACLE = OracleInfo("pyscf", "wb97x-d/def2-svp", 0.1 * KCAL_PER_MOL)
SET = SetInfo("made-up", "ab" * 32, ORACLE.level, "pyscf")


def outcome(residual, *, gap=10.0, id="c", molecule=None, start=WATER, keys=None, **relaxed):
    """Return an outcome that starts `gap` and ends `residual` kcal/mol above its reference.

    A residual of None is unscored, and a string is the calculator's failure.
    """
    conformer = Conformer(
        id,
        molecule or id,
        start,
        smiles="O",
        energy=E_OPT + gap * KCAL_PER_MOL,
        optimal_energy=E_OPT,
        optimal_positions=start.positions,
        keys=keys or {},
    )
    if isinstance(residual, str):
        failed = Relaxation(None, 0, 1, False, 0.0, failure=residual)
        return Outcome(conformer, failed, Score(None, residual))
    usual = {"steps": 20, "force_calls": 21, "converged": True, "seconds": 0.5, "rmsd": 0.1}
    relaxation = Relaxation(**{"positions": start.positions, **usual, **relaxed})
    score = None if residual is None else Score(E_OPT + residual * KCAL_PER_MOL)
    return Outcome(conformer, relaxation, score)


def run(outcomes, name="model", **fields):
    """Return a run of outcomes, or of the residuals that `outcome` takes."""
    outcomes = tuple(
        item if isinstance(item, Outcome) else outcome(item, id=f"c{place}")
        for place, item in enumerate(outcomes)
    )
    usual = {
        "id": f"run-{name}",
        "calculator": CalculatorInfo(name, name, "neural", "f" * 16),
        "data": SET,
        "protocol": Protocol(),
        "oracle": ORACLE,
    }
    return Run(outcomes=outcomes, **{**usual, **fields})
