"""The search for a molecule's lowest conformers at GFN2-xTB.

ETKDG samples the rings and the torsions, and a force field sorts the samples into minima. xTB
relaxes the lowest of those. As the two rank conformers differently, a local search follows at xTB:
each bond of each of the lowest conformers is turned, until that finds no lower one.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdDistGeom
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from optbench.build.distinct import DistinctMinima
from optbench.build.isomers import fixed_bonds, force_field_minimum, with_stereochemistry
from optbench.chem.connectivity import bonds_changed, connectivity
from optbench.chem.internal import InternalCoordinates
from optbench.chem.molecule import to_mol
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Floats, Geometry, Ints
from optbench.engines import registry
from optbench.engines.base import Failure
from optbench.files import digest
from optbench.geomopt.guided import GUIDE
from optbench.geomopt.minimizer import Minimizer
from optbench.units import KCAL_PER_MOL

WINDOW = 6 * KCAL_PER_MOL  # above the lowest conformer, at xTB
FORCE_FIELD_WINDOW = 15 * KCAL_PER_MOL
SAMPLES_PER_TORSION, MOST_SAMPLES = 40, 600
RELAXED_SAMPLES = 40  # the force field's lowest minima; more if more conformers are wanted
PARENTS, MOST_PARENTS = 3, 10  # the lowest conformers, whose bonds are turned; the most in all
_LOOSE, _TIGHT = 0.05 * KCAL_PER_MOL, 0.002 * KCAL_PER_MOL  # gained by a relaxation's last round
_MOST_ROUNDS = 10


class Rotor(NamedTuple):
    """A bond outside rings, the atoms on one side of it, and the turns that may reach a minimum."""

    axis: tuple[int, int]
    side: Ints
    turns: tuple[int, ...]  # degrees

    def turned(self, positions: Floats, degrees: float) -> Floats:
        """Return the positions with one side of the bond turned rigidly."""
        origin, end = positions[list(self.axis)]
        vector = np.radians(degrees) * (end - origin) / np.linalg.norm(end - origin)
        moved = positions.copy()
        moved[self.side] = Rotation.from_rotvec(vector).apply(positions[self.side] - end) + end
        return moved


def rotors_of(molecule: Geometry) -> list[Rotor]:
    """Return the bonds whose turning may give another conformer, as a methyl group's does not."""
    bonded, fixed, numbers = connectivity(molecule), fixed_bonds(molecule), molecule.numbers
    degrees, rotors = bonded.sum(axis=1), []

    def is_top(atom: int) -> bool:
        ends = numbers[bonded[atom] & (degrees == 1)]
        return bool(
            degrees[atom] == 1 or (degrees[atom] == 4 and len(ends) == 3 and not np.ptp(ends))
        )

    for i, j in np.argwhere(np.triu(bonded)).tolist():
        if is_top(i) or is_top(j) or frozenset((i, j)) in fixed:
            continue
        cut = bonded.copy()
        cut[i, j] = cut[j, i] = False
        parts = connected_components(cut)[1]
        if parts[i] != parts[j]:
            is_conjugated = max(degrees[i], degrees[j]) < 4 and 6 in (numbers[i], numbers[j])
            turns = (90, 180) if is_conjugated else (120, 240)
            rotors.append(Rotor((i, j), np.flatnonzero(parts == parts[j]), turns))
    return rotors


def free_torsions(molecule: Geometry) -> int:
    """Return the number of rotors, and roughly that of the torsions which are free in rings."""
    count = len(rotors_of(molecule))
    if (mol := to_mol(molecule)) is not None:
        for ring in mol.GetRingInfo().BondRings():
            single = sum(mol.GetBondWithIdx(n).GetBondType() == Chem.BondType.SINGLE for n in ring)
            count += max(0, min(single - 1, len(ring) - 3))
    return count


def can_embed(molecule: Geometry) -> bool:
    """Return whether ETKDG can sample a molecule: it needs bond orders, and a single fragment."""
    has_orders = molecule.mapped_smiles is not None
    return has_orders and connected_components(connectivity(molecule))[0] == 1


def search(
    molecule: Geometry, most: int, seed: int, others: Sequence[Floats] = ()
) -> Iterator[list[Geometry] | None]:
    """Yield None while it works, and last up to `most` distinct minima, the lowest first.

    The molecule's own positions and the `others` are among the starts. They are the answer if xTB
    cannot relax any start to the same molecule.
    """
    rotors, relaxer = rotors_of(molecule), _Relaxer(molecule)
    given, found = [molecule.positions, *others], DistinctMinima(molecule)
    sampled = DistinctMinima(molecule)
    for energy, positions in _samples(molecule, rotors, seed):
        if relaxer.is_same_molecule(positions):
            sampled.add(energy, positions)
        yield None

    def relax_into(minima: DistinctMinima, starts: list[Floats], gain: float) -> Iterator[None]:
        for start in starts:
            ceiling = minima.lowest()[0][1] + 2 * WINDOW if minima else np.inf
            if minimum := relaxer.minimum(start, gain, ceiling):
                minima.add(*minimum)
            yield None

    lowest = sampled.lowest(FORCE_FIELD_WINDOW)[: max(RELAXED_SAMPLES, 2 * most)]
    yield from relax_into(found, [*(positions for *_, positions in lowest), *given], _LOOSE)
    done: set[int] = set()
    while len(done) < MOST_PARENTS:
        ranked = found.lowest(WINDOW)  # while they are too few, the higher ones are turned too
        eligible = ranked if len(ranked) < most else ranked[:PARENTS]
        parents = [each for each in eligible if each[0] not in done]
        if not parents:
            break
        number, _, parent = parents[0]
        done.add(number)
        turned = [rotor.turned(parent, turn) for rotor in rotors for turn in rotor.turns]
        yield from relax_into(found, list(filter(relaxer.is_same_molecule, turned)), _LOOSE)

    polished = DistinctMinima(molecule)
    for *_, positions in found.lowest(WINDOW + KCAL_PER_MOL):
        if len(polished) < most + PARENTS:
            yield from relax_into(polished, [positions], _TIGHT)
    best = [positions for *_, positions in polished.lowest(WINDOW)] or given
    yield [molecule.moved_to(positions) for positions in best[:most]]


def _samples(molecule: Geometry, rotors: list[Rotor], seed: int) -> Iterator[tuple[float, Floats]]:
    """Yield the energy and positions of each of ETKDG's samples, relaxed by MMFF94s or else UFF.

    ETKDG prefers the torsions of crystals, so every second sample has bonds turned at random.
    """
    if not can_embed(molecule) or (mol := with_stereochemistry(molecule)) is None:
        return
    options = rdDistGeom.ETKDGv3()
    random = np.random.default_rng(int(digest(seed)[:7], 16))
    for number in range(min(SAMPLES_PER_TORSION * free_torsions(molecule), MOST_SAMPLES)):
        options.randomSeed = int(random.integers(1, 2**31 - 1))
        with rdBase.BlockLogs():
            if rdDistGeom.EmbedMolecule(mol, options) < 0:
                if options.useRandomCoords and number < 2:
                    return
                options.useRandomCoords = True
                continue
            positions = mol.GetConformer().GetPositions()
            for rotor in rotors if number % 2 else ():
                if random.random() < 0.5:
                    positions = rotor.turned(positions, random.uniform(0, 360))
            mol.GetConformer().SetPositions(positions)
        yield force_field_minimum(mol)


class _NoEnergy(Exception):
    """xTB failed at a geometry."""


class _Relaxer:
    """Relaxes geometries of one molecule with xTB, in internal coordinates."""

    def __init__(self, molecule: Geometry) -> None:
        self._molecule, self._engine = molecule, registry.create(GUIDE)

    def is_same_molecule(self, positions: Floats) -> bool:
        molecule = self._molecule
        return not (bonds_changed(molecule, positions) or stereo_changed(molecule, positions))

    def minimum(
        self, positions: Floats, gain: float, ceiling: float
    ) -> tuple[float, Floats] | None:
        """Relax until a round gains less than `gain`, or ends above `ceiling` in eV.

        Return None if xTB fails, or if the end is another molecule.
        """
        terms = InternalCoordinates(self._molecule.moved_to(positions))
        minimizer = Minimizer(self._molecule.numbers, positions, terms)
        self._engine.reset()
        try:
            for _ in range(_MOST_ROUNDS):
                positions, gained = minimizer.minimum(self._surface, positions, trust=4.0)
                energy = self._surface(positions)[0]
                if gained < gain or energy - gained > ceiling:
                    break
        except (_NoEnergy, np.linalg.LinAlgError):
            return None
        return (energy, positions) if self.is_same_molecule(positions) else None

    def _surface(self, positions: Floats) -> tuple[float, Floats]:
        (answer,) = self._engine.compute([self._molecule.moved_to(positions)])
        if isinstance(answer, Failure) or answer.forces is None:
            raise _NoEnergy
        return answer.energy, -answer.forces
