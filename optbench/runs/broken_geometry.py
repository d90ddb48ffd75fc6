"""The oracle's treatment of a geometry whose bonds differ from its start's.

The SCF of a molecule that is torn apart can take hours, to show only that it has diverged. GFN2-xTB
decides such cases in a moment. With Fermi smearing at a temperature T its SCF converges on broken
bonds too, to Mermin's free energy F_T = E - T S, which lies below the ground state's energy. So

    least rise = F_T(geometry) - E(start)

is a lower bound on xTB's rise in energy. Where that exceeds a margin for the error of xTB, DFT is
skipped. Any other geometry with changed bonds gets a limited number of SCF iterations.
benchmarks/validation/broken_geometries.py tests the margin against DFT.
"""

from __future__ import annotations

from dataclasses import replace

from optbench.conformer import Geometry
from optbench.engines import registry
from optbench.engines.base import Engine, EngineSpec, Failure, Result
from optbench.errors import InputError
from optbench.units import KCAL_PER_MOL

BROKEN = "broken geometry: "
_XTB = EngineSpec("xtb", "xtb")
_SMEARING_KELVIN = (5000.0, 20000.0)  # the second is for where the first does not converge
# The margin in kcal/mol, for a molecule and for each of its atoms, by atomic number. Nitrogen has
# the most, as xTB puts each N2 that forms up to 85 kcal/mol too high.
_MARGIN, _ATOM_MARGINS, _OTHER_ATOM_MARGIN = 100, {1: 0, 6: 5, 7: 60}, 30


def least_rise(start: Geometry, geometry: Geometry) -> float | None:
    """Return a lower bound on xTB's energy above the start, in eV, or None if xTB gives none."""
    try:
        (before,) = registry.create(_XTB).compute([start], forces=False)
    except InputError:  # xTB is not installed
        return None
    for kelvin in _SMEARING_KELVIN if isinstance(before, Result) else ():
        smeared = registry.create(replace(_XTB, settings={"electronic_temperature": kelvin}))
        (after,) = smeared.compute([geometry], forces=False)
        if isinstance(before, Result) and isinstance(after, Result):
            return after.energy - before.energy
    return None


def margin(start: Geometry) -> float:
    """Return the `least_rise`, in eV, beyond which DFT's energy is taken to have risen too."""
    atoms = (_ATOM_MARGINS.get(number, _OTHER_ATOM_MARGIN) for number in start.numbers.tolist())
    return (_MARGIN + sum(atoms)) * KCAL_PER_MOL


def certain_rise(start: Geometry, geometry: Geometry) -> Failure | None:
    """Return why a geometry with changed bonds has diverged, if that is certain without DFT."""
    from optbench.chem.connectivity import IS_METAL  # a report needs no RDKit

    # The margin is not tested for metals, on which xTB errs more.
    rise = None if IS_METAL[start.numbers].any() else least_rise(start, geometry)
    if rise is None or rise <= margin(start):
        return None
    return Failure(
        f"{BROKEN}xTB puts it at least {rise / KCAL_PER_MOL:,.0f} kcal/mol above its start, so "
        "DFT was skipped"
    )


def within_budget(engine: Engine, geometry: Geometry, forces: bool) -> Result | Failure:
    """Return the answer for a geometry with changed bonds, from a limited number of iterations."""
    answer = engine.compute_with_budget(geometry, forces)
    if isinstance(answer, Failure):
        return replace(answer, reason=BROKEN + answer.reason)
    return answer
