"""The one rule for which atoms are bonded, and whether a relaxation changed that.

The gap of two atoms is their distance minus the sum of their covalent radii, in Å. It is about 0
for a single bond, and negative for a multiple one.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray
from rdkit import Chem

from optbench.chem.molecule import to_mol
from optbench.conformer import Floats, Geometry, Ints

PairMask = NDArray[np.bool_]  # (atoms, atoms)

# Thresholds on the gap, in Å. The margin between forming and breaking keeps a stretched bond or a
# short contact from counting as a reaction.
FORMED, BONDED, BROKEN = 0.2, 0.4, 0.6
RADII = np.array([0.0, *map(Chem.GetPeriodicTable().GetRcovalent, range(1, 119))])
_NONMETALS = [1, 2, *range(5, 11), *range(14, 19), *range(32, 37), *range(51, 55), 85, 86]
IS_METAL = ~np.isin(np.arange(119), _NONMETALS)


def distances_of(positions: Floats) -> Floats:
    """Return the distance matrix (atoms, atoms), with infinity on its diagonal."""
    centred = positions - positions[0]
    products = centred @ centred.T
    squares = products.diagonal()
    distances = np.sqrt(np.abs(squares[:, None] + squares - 2 * products))
    np.fill_diagonal(distances, np.inf)
    return distances


def gaps_of(numbers: Ints, positions: Floats) -> Floats:
    """Return each pair's distance minus its two covalent radii, as (atoms, atoms) in Å."""
    return distances_of(positions) - np.add.outer(RADII[numbers], RADII[numbers])


def covalent(numbers: Ints) -> PairMask:
    """Return the pairs of non-metal atoms, the only pairs that a Lewis structure can bond."""
    return np.outer(~IS_METAL[numbers], ~IS_METAL[numbers])


def bonded_by_distance(numbers: Ints, gaps: Floats) -> PairMask:
    """Return the pairs with a gap below `BONDED`. A hydrogen bonds only its nearest non-metal."""
    nearest = np.where(covalent(numbers), gaps, np.inf).min(axis=1, keepdims=True)
    allowed = (numbers != 1)[:, None] | IS_METAL[numbers] | (gaps == nearest)
    return np.asarray((gaps < BONDED) & allowed & allowed.T)


def connectivity(geometry: Geometry) -> PairMask:
    """Return the bonds that the molecule states, or else those that its distances show."""
    mol = to_mol(geometry)
    if mol is not None:
        return np.asarray(Chem.GetAdjacencyMatrix(mol), dtype=bool)
    return bonded_by_distance(geometry.numbers, gaps_of(geometry.numbers, geometry.positions))


def bonded_pairs(geometry: Geometry) -> list[list[int]]:
    """Return the two atoms of each bond, the lower first."""
    return list(np.argwhere(np.triu(connectivity(geometry))).tolist())


def bonds_changed(start: Geometry, positions: Floats) -> bool:
    """Return whether a bond of the start is broken at `positions`, or a new one has formed."""
    if not np.isfinite(positions).all():
        return True
    bonded = connectivity(start)
    before, after = gaps_of(start.numbers, start.positions), gaps_of(start.numbers, positions)
    broken = bonded & (after > BROKEN) & (before <= BROKEN)
    formed = ~bonded & (after < FORMED) & (before >= FORMED)
    return bool(broken.any() or formed.any())
