"""Which atoms are bonded, and whether a relaxation changed that."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from rdkit import Chem

from optbench.chem.molecule import to_mol
from optbench.conformer import Floats, Geometry, Ints

# Distances beyond the sum of two covalent radii, in Å. The gap between forming and breaking keeps
# a stretched bond or a short contact from counting as a reaction.
FORMED = 0.2
BONDED = 0.4
BROKEN = 0.6


def connectivity(geometry: Geometry) -> NDArray[np.bool_]:
    """Return the (atoms, atoms) bonds that the molecule states, or else that its distances show."""
    mol = to_mol(geometry)
    if mol is not None:
        return np.asarray(Chem.GetAdjacencyMatrix(mol), dtype=bool)
    return _gaps(geometry.numbers, geometry.positions) < BONDED


def bonds_changed(start: Geometry, positions: Floats) -> bool:
    """Return whether a bond of the start is broken at `positions`, or a new one has formed."""
    if not np.isfinite(positions).all():
        return True
    bonded = connectivity(start)
    before, after = _gaps(start.numbers, start.positions), _gaps(start.numbers, positions)
    broken = bonded & (after > BROKEN) & (before <= BROKEN)
    formed = ~bonded & (after < FORMED) & (before >= FORMED)
    return bool(broken.any() or formed.any())


def _gaps(numbers: Ints, positions: Floats) -> Floats:
    """Return each pair's distance less its covalent radii; infinite from an atom to itself."""
    table = Chem.GetPeriodicTable()
    radii = np.array([table.GetRcovalent(int(number)) for number in numbers])
    gaps = np.linalg.norm(positions[:, None] - positions, axis=-1) - radii[:, None] - radii
    np.fill_diagonal(gaps, np.inf)
    return gaps
