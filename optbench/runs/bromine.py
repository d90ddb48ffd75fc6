"""The shift in energy that Psi4's change of radial grid gives each bromine atom.

Psi4 1.4 rescaled the grid, so a set's stored energies and the oracle's may differ by a constant for
each bromine. The oracle's energy of the start reveals that constant, which is taken off scores.
"""

from __future__ import annotations

from optbench.conformer import Conformer, SetInfo
from optbench.engines.registry import traits
from optbench.levels import find_level
from optbench.records import OracleInfo
from optbench.units import KCAL_PER_MOL

_BROMINE = 35


def largest_grid_shift(conformer: Conformer, data: SetInfo, oracle: OracleInfo) -> float:
    """Return by how much, in eV, the oracle's grid may shift all of a conformer's energies."""
    makers = [data.engine] if data.engine else find_level(data.level).engines
    each = max(traits(name).bromine_shift_kcal for name in (oracle.engine, *makers))
    bromines = 0 if conformer.energy is None else int((conformer.start.numbers == _BROMINE).sum())
    return each * KCAL_PER_MOL * bromines
