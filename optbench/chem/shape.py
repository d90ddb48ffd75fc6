"""What interatomic distances alone say of a molecule: its bonds, and faults in its coordinates."""

from __future__ import annotations

import functools

import numpy as np
from rdkit import Chem

from optbench.chem.connectivity import (
    BROKEN,
    IS_METAL,
    RADII,
    PairMask,
    bonded_by_distance,
    covalent,
    distances_of,
)
from optbench.chem.molecule import named_atoms
from optbench.conformer import Floats, Ints
from optbench.errors import RecordError
from optbench.units import BOHR

_SYMBOLS = [Chem.GetPeriodicTable().GetElementSymbol(z) for z in range(119)]
# Of a symbol such as Ca or Ho, the element that a force field would mean by it; else 0.
_FIRST_LETTER_ELEMENT = np.array(
    [_SYMBOLS.index(s[0]) if s[0] in "HCNOPS" and s[1:] and s != "Cl" else 0 for s in _SYMBOLS]
)


class Shape:
    """A molecule's distance matrix in Å, compared with the sums of its covalent radii.

    Each `check_` method raises `RecordError` for one common fault of input files.
    """

    def __init__(self, numbers: Ints, positions: Floats) -> None:
        self.numbers, self.positions = numbers, positions
        self.label = functools.partial(named_atoms, numbers)
        self.distances = distances_of(positions)
        self._single_bond = np.add.outer(RADII[numbers], RADII[numbers])
        # Each atom's shortest contact over the length of a single bond: near 1 in any molecule.
        self._nearest = (self.distances / self._single_bond).min(axis=1)

    @functools.cached_property
    def gaps(self) -> Floats:
        """Each pair's distance minus the length of a single bond, as (atoms, atoms) in Å."""
        return self.distances - self._single_bond

    @functools.cached_property
    def bonded(self) -> PairMask:
        """The adjacency matrix (atoms, atoms) of the covalent bonds."""
        return bonded_by_distance(self.numbers, self.gaps) & covalent(self.numbers)

    def overlap(self) -> str | None:
        """Name two atoms that lie on top of each other, if any do."""
        if self._nearest.min() > 0.5:
            return None
        i = int(self._nearest.argmin())
        j = int((self.distances[i] / self._single_bond[i]).argmin())
        return f"atoms {self.label(i, j)} are {self.distances[i, j]:.2f} Å apart"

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

    def check_not_2d(self, drawn: bool, degrees: Ints | None) -> None:
        """Refuse a 2D drawing, but accept a truly planar molecule such as benzene."""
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

    def check_symbols(self) -> None:
        """Refuse force-field types that were taken for elements, as GAFF's `ca` is for calcium."""
        suspects = np.flatnonzero((self._nearest < 0.7) & (_FIRST_LETTER_ELEMENT[self.numbers] > 0))
        if not len(suspects):
            return
        retyped = self.numbers.copy()
        retyped[suspects] = _FIRST_LETTER_ELEMENT[self.numbers[suspects]]
        nearest = Shape(retyped, self.positions)._nearest
        if nearest.min() > 0.7 and nearest[suspects].max() < 1.12:
            symbols = ", ".join(sorted({_SYMBOLS[z] for z in self.numbers[suspects]}))
            atom = int(suspects[0])
            raise RecordError(
                f"it has force-field atom types in place of elements ({symbols}): "
                f"{self.label(atom)} has the bonds of {_SYMBOLS[retyped[atom]]}; write the file "
                "again with element symbols"
            )

    def has_room_for_hydrogen(self, atom: int) -> bool:
        """Whether the shape of a carbon, nitrogen or oxygen leaves room for another hydrogen."""
        if (self.gaps[atom, IS_METAL[self.numbers]] < BROKEN).any():
            return False
        vectors = self.positions[self.bonded[atom]] - self.positions[atom]
        lengths, shortest = np.linalg.norm(vectors, axis=1), self.gaps[atom].min()
        if self.numbers[atom] != 6:  # an alcohol's oxygen, an amine's nitrogen, or a bare one
            on_carbons = (self.numbers[self.bonded[atom]] == 6).all()
            return bool(len(vectors) < 10 - self.numbers[atom] and on_carbons and shortest > -0.05)
        if len(vectors) == 1:
            return bool(lengths[0] > 1.29 and shortest > -0.25)
        if len(vectors) == 3 and shortest < -0.1:  # a double bond fills it, even in a small ring
            return False
        # The unit vectors of a linear, trigonal or tetrahedral atom cancel.
        lopsided = np.linalg.norm((vectors / lengths[:, None]).sum(axis=0))
        return bool(len(vectors) in (2, 3) and lopsided > 0.8)

    def is_acid_anion(self, atom: int) -> bool:
        """Whether an atom is one of two terminal oxygens with equal bonds, as in a carboxylate."""
        ends = (self.numbers == 8) & (self.bonded.sum(axis=1) == 1)
        if not (ends[atom] and (self.numbers == 1).any()):
            return False
        centre = self.bonded[atom].argmax()
        lengths = self.distances[centre, ends & self.bonded[centre]]
        return bool(
            len(lengths) > 1
            and self.distances[centre, atom] - lengths.min() < 0.05
            and np.sort(lengths)[1] - lengths.min() < 0.05
        )

    def check_hydrogens(self, spare: int = 0) -> None:
        """Refuse a molecule with no C–H bond if more than `spare` carbons have room for one."""
        carbons, hydrogens = self.numbers == 6, self.numbers == 1
        if not (self.distances[carbons][:, hydrogens] < 1.5).any():
            self._refuse_missing_hydrogens(carbons, spare)

    def check_each_atom(self) -> None:
        """Refuse any atom with room for a hydrogen, in a molecule that has no Lewis structure."""
        self._refuse_missing_hydrogens(np.isin(self.numbers, (6, 7, 8)), 0)

    def _refuse_missing_hydrogens(self, among: np.ndarray, spare: int) -> None:
        atoms = [
            atom for atom in np.flatnonzero(among).tolist() if self.has_room_for_hydrogen(atom)
        ]
        if len(atoms) > spare:
            carbene = len(atoms) == 1 and self.numbers[atoms[0]] == 6
            advice = "add them, with their coordinates"
            if carbene:
                advice += ", or for a carbene or a radical give --multiplicity"
            raise RecordError(f"hydrogens are missing, at {self.label(atoms[0])} for one; {advice}")
