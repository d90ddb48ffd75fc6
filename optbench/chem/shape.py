"""What distances alone say of a molecule: its bonds, and the usual faults of coordinates."""

from __future__ import annotations

import functools

import numpy as np

from optbench.chem.connectivity import (
    IS_METAL,
    RADII,
    Pairs,
    bonded_by_distance,
    covalent,
    distances_of,
)
from optbench.chem.molecule import atom_label
from optbench.conformer import Floats, Ints
from optbench.errors import RecordError
from optbench.units import BOHR


class Shape:
    """The distances between a molecule's atoms, set against their covalent radii."""

    def __init__(self, numbers: Ints, positions: Floats) -> None:
        self.numbers, self.positions = numbers, positions
        self.label = functools.partial(atom_label, numbers)
        self.distances = distances_of(positions)
        self._usual = np.add.outer(RADII[numbers], RADII[numbers])
        # Each atom's shortest contact over the length of a single bond: near 1 in any molecule.
        self._nearest = (self.distances / self._usual).min(axis=1)

    @functools.cached_property
    def gaps(self) -> Floats:
        """Each pair's distance less the length of a single bond."""
        return self.distances - self._usual

    @functools.cached_property
    def bonded(self) -> Pairs:
        """The covalent bonds."""
        return bonded_by_distance(self.numbers, self.gaps) & covalent(self.numbers)

    def overlap(self) -> str | None:
        """Name two atoms that lie on top of each other, if any do."""
        if self._nearest.min() > 0.5:
            return None
        i = int(self._nearest.argmin())
        j = int((self.distances[i] / self._usual[i]).argmin())
        return f"atoms {self.label(i)} and {self.label(j)} are {self.distances[i, j]:.2f} Å apart"

    def check_scale(self, unit_known: bool) -> None:
        """Refuse coordinates in another unit than they were read in."""
        typical = np.sort(self._nearest)[len(self.numbers) // 2]
        if not unit_known and self._nearest.min() > 1.35 and 0.75 < typical * BOHR < 1.15:
            raise RecordError(
                f"its shortest distance is {self.distances.min():.2f}, so its coordinates look "
                "like Bohr; give --length-unit bohr (or angstrom, if they are not)"
            )
        if typical < 0.65 and len(self.numbers) > 3:
            raise RecordError(
                f"its bonds are {typical:.2f} of their usual length; check its coordinates and "
                "--length-unit"
            )

    def check_depth(self, drawn: bool, degrees: Ints | None) -> None:
        """Refuse a 2D drawing. A molecule that is truly planar, such as benzene, is none."""
        if len(self.numbers) < 2 or np.ptp(self.positions, axis=0).min() > 1e-3:
            return
        degrees = self.bonded.sum(axis=1) if degrees is None else degrees
        tetrahedral = (degrees >= 4) & np.isin(self.numbers, (5, 6, 7, 14, 15, 16))
        carbons = self.distances[self.numbers == 6]
        to_hydrogen = carbons[:, self.numbers == 1].min(initial=np.inf)
        # Most drawings give all bonds one length. Converters call any planar molecule 2D.
        shortest = carbons[:, self.numbers > 1].min(initial=np.inf)
        even = abs(to_hydrogen - shortest) < 0.005 if np.isfinite(to_hydrogen) else False
        drawn = drawn and not 1.04 < to_hydrogen < 1.14
        if drawn or even or tetrahedral.any() or not self.positions.any():
            raise RecordError(
                "its coordinates are flat, a 2D drawing; generate 3D coordinates, or give its "
                "SMILES in a .smi file"
            )

    def check_hydrogens(self) -> None:
        """Refuse a skeleton: no carbon has a hydrogen, though its shape leaves room for one."""
        carbons, hydrogens = self.numbers == 6, self.numbers == 1
        if (self.distances[carbons][:, hydrogens] < 1.5).any() or IS_METAL[self.numbers].any():
            return
        for atom in np.flatnonzero(carbons).tolist():
            arms = self.positions[self.bonded[atom]] - self.positions[atom]
            lengths = np.linalg.norm(arms, axis=1)
            if len(arms) == 1:
                has_room = lengths[0] > 1.29 and self.gaps[atom].min() > -0.25
            else:  # the unit vectors of a linear, trigonal or tetrahedral atom cancel
                lopsided = np.linalg.norm((arms / lengths[:, None]).sum(axis=0))
                has_room = len(arms) in (2, 3) and lopsided > 0.8
            if has_room:
                raise RecordError(
                    f"hydrogens are missing, at {self.label(atom)} for one; add them, with their "
                    "coordinates"
                )
