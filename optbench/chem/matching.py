"""Which geometries are conformers of one molecule, whatever their names and the order of atoms.

They share their bonds, hydrogens included, their charge and spin, and their stereochemistry. Bond
orders play no part, so two resonance forms are one molecule.
"""

from __future__ import annotations

import functools
import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from optbench.chem.bond_orders import canonical_graph
from optbench.chem.connectivity import connectivity
from optbench.chem.handedness import Handedness
from optbench.chem.rmsd import best_fit, best_rmsd, least_squares, superposed
from optbench.chem.stereo import handedness_of, stereo_changed
from optbench.conformer import Floats, Geometry, Ints

SAME_PLACE = 0.4  # Å, for each heavy atom and each hydrogen that is not on carbon


def molecule_numbers(geometries: Iterable[Geometry]) -> Iterator[int]:
    """Yield a number for each geometry's molecule, counted from 0 as they first appear."""
    isomers: dict[Hashable, list[tuple[int, Geometry, Ints]]] = defaultdict(list)
    count = itertools.count()

    def searched(geometry: Geometry) -> int:
        key, order = _canonical(geometry)
        ordered = geometry.positions[order]
        for number, first, places in isomers[key]:
            if not stereo_changed(first, ordered[places]):
                return number
        isomers[key].append((next(count), geometry, np.argsort(order)))
        return isomers[key][-1][0]

    # Geometries with the same bonds, order of atoms and handedness need only one search.
    places: dict[Hashable, Handedness | None] = {}
    known: dict[Hashable, int] = {}
    for geometry in geometries:
        if (species := geometry.species) not in places:
            places[species] = handedness_of(geometry) if geometry.mapped_smiles else None
        signs = (handedness := places[species]) and handedness.key(geometry.positions)
        if signs is None:
            yield searched(geometry)
            continue
        if (species, signs) not in known:
            known[species, signs] = searched(geometry)
        yield known[species, signs]


def rmsd_upper_bounds(geometries: Sequence[Geometry], positions: Sequence[Floats]) -> Floats | None:
    """Return the matrix of RMSDs without symmetry, if the conformers have one order of atoms."""
    first = geometries[0]
    heavy = first.numbers > 1
    if first.mapped_smiles is None or not heavy.any():
        return None
    if any(each.species != first.species for each in geometries):
        return None
    points = np.array(positions)[:, heavy]
    points -= points.mean(axis=1, keepdims=True)
    rows, columns = _pairs(len(points))
    norms = np.einsum("nai,nai->n", points, points)
    covariances = points[rows].transpose(0, 2, 1) @ points[columns]
    squares = least_squares(covariances, norms[rows] + norms[columns])
    bounds = np.zeros((len(points), len(points)))
    bounds[rows, columns] = bounds[columns, rows] = np.sqrt(np.abs(squares) / points.shape[1])
    return bounds


_pairs = functools.cache(lambda size: np.triu_indices(size, 1))


def is_within(
    rmsd: float, one: Geometry, positions: Floats, other: Geometry, others: Floats
) -> bool:
    """Return whether `rmsd_between` is below `rmsd`. A cheap lower bound is tried first."""
    first, second = positions[one.numbers > 1], others[other.numbers > 1]
    if len(first) == len(second) > 0:
        size = len(first)
        first, second = first - first.sum(axis=0) / size, second - second.sum(axis=0) / size
        radii = [np.sort(np.sqrt((points * points).sum(axis=1))) for points in (first, second)]
        # No rotation or symmetry changes the sorted distances from the centre.
        gaps = radii[0] - radii[1]
        if gaps @ gaps >= size * rmsd**2:
            return False
    return rmsd_between(one, positions, other, others) < rmsd


def rmsd_between(one: Geometry, positions: Floats, other: Geometry, others: Floats) -> float:
    """Return the RMSD between positions of two conformers of a molecule, each in its own order."""
    one, others = _in_one_order(one, other, others)
    return best_rmsd(one, others, positions)[0]


def are_rotamers(one: Geometry, positions: Floats, other: Geometry, others: Floats) -> bool:
    """Return whether two conformers whose heavy atoms superpose differ in a polar hydrogen."""
    heavy = one.numbers > 1
    if not heavy.any():
        return False
    nearest = np.linalg.norm(positions[:, None] - positions[heavy], axis=2).argmin(axis=1)
    atoms = np.flatnonzero(heavy | (one.numbers[heavy][nearest] != 6))
    if len(atoms) == heavy.sum():
        return False
    one, others = _in_one_order(one, other, others)
    offsets = (superposed(others, positions, atoms) - positions)[atoms]  # without a search
    if np.linalg.norm(offsets, axis=1).max() < SAME_PLACE:
        return False
    return best_fit(one, others, positions, atoms).farthest >= SAME_PLACE


def _in_one_order(one: Geometry, other: Geometry, others: Floats) -> tuple[Geometry, Floats]:
    """Return the geometry whose symmetries apply, and `others` in the order of its atoms."""
    if one.mapped_smiles is not None and one.species == other.species:
        return one, others
    # The match may swap resonance forms.
    return replace(one, mapped_smiles=None), in_order_of(one, other, others)


def in_order_of(one: Geometry, other: Geometry, positions: Floats) -> Floats:
    """Return positions of `other` in the order of the atoms of `one`, which has the same bonds."""
    return positions[_canonical(other)[1]][np.argsort(_canonical(one)[1])]


def _canonical(geometry: Geometry) -> tuple[Hashable, Ints]:
    """Return a key that a molecule's stereoisomers share, and its atoms in canonical order."""
    bonded = connectivity(geometry)
    graph, order = canonical_graph(geometry.numbers, bonded)
    key = graph or geometry.numbers.tobytes() + bonded.tobytes()
    return (key, geometry.charge, geometry.multiplicity), np.array(order or range(len(geometry)))
