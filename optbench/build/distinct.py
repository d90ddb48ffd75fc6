"""Which minima of a molecule are one conformer: repeats, symmetry copies and mirror images."""

from __future__ import annotations

import numpy as np
from scipy.spatial.distance import cdist

from optbench.chem.connectivity import connectivity
from optbench.chem.matching import SAME_PLACE
from optbench.chem.rmsd import best_fit
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Floats, Geometry
from optbench.units import KCAL_PER_MOL

SAME_RMSD = 0.25  # Å, over heavy atoms; relaxations to one soft minimum end this far apart
SAME_ENERGY = 0.1 * KCAL_PER_MOL
_METHYL_TURN = 1.0 * KCAL_PER_MOL  # the most by which the turns of methyl groups set minima apart


class DistinctMinima:
    """The minima of one molecule in one order of atoms, of which each conformer has its lowest.

    Two minima are one conformer if their heavy atoms superpose, and either their energies agree or
    the hydrogens on their heteroatoms superpose too. So the rotamers of a hydroxyl group are
    distinct, and those of a methyl group are not.
    """

    def __init__(self, molecule: Geometry) -> None:
        self._molecule = molecule
        numbers = molecule.numbers
        self._heavy = numbers > 1 if numbers.max() > 1 else numbers > 0
        self._telling = self._heavy | ~connectivity(molecule)[:, numbers == 6].any(axis=1)
        # The mirror image of a chiral molecule is another molecule.
        self._hands = (1,) if stereo_changed(molecule, -molecule.positions) else (1, -1)
        self._minima: list[tuple[float, Floats, Floats]] = []  # energy, positions and `_radii`

    def __len__(self) -> int:
        return len(self._minima)

    def add(self, energy: float, positions: Floats) -> int:
        """Add a minimum, and return the number of its conformer, counted as they first came."""
        new = energy, positions, self._radii(positions)
        for place, old in enumerate(self._minima):
            if self._are_same(old, new):
                self._minima[place] = new if energy < old[0] else old
                return place
        self._minima.append(new)
        return len(self._minima) - 1

    def lowest(self, window: float = np.inf) -> list[tuple[int, float, Floats]]:
        """Return the number, energy and positions of those within `window` eV, the lowest first."""
        ranked = sorted(enumerate(self._minima), key=lambda each: each[1][0])
        return [
            (n, e, positions) for n, (e, positions, _) in ranked if e <= ranked[0][1][0] + window
        ]

    def _radii(self, positions: Floats) -> Floats:
        """Return the sorted distances from the centre, which bound the RMSD from below."""
        heavy = positions[self._heavy]
        return np.sort(np.linalg.norm(heavy - heavy.mean(axis=0), axis=1))

    def _are_same(
        self, one: tuple[float, Floats, Floats], other: tuple[float, Floats, Floats]
    ) -> bool:
        gap = abs(one[0] - other[0])
        if gap > _METHYL_TURN or np.mean((one[2] - other[2]) ** 2) > SAME_RMSD**2:
            return False
        for hand in self._hands:
            fit = best_fit(self._molecule, hand * one[1], other[1])
            if fit.rmsd < SAME_RMSD and (
                gap < SAME_ENERGY or self._overlap(fit.positions, other[1])
            ):
                return True
        return False

    def _overlap(self, one: Floats, other: Floats) -> bool:
        """Return whether each atom that tells conformers apart lies on one of its own element."""
        numbers = self._molecule.numbers[self._telling]
        distances = cdist(one[self._telling], other[self._telling])
        return bool(((distances < SAME_PLACE) & (numbers[:, None] == numbers)).any(axis=1).all())
