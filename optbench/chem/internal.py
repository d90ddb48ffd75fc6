"""Redundant internal coordinates and their derivatives (Wilson's B matrix), in Å and radians."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from optbench.chem.connectivity import connectivity
from optbench.conformer import Floats, Geometry, Ints

_STRAIGHT = np.radians(160)  # a wider angle is taken for a linear one
_SINGULAR = np.radians(172)  # nearer to a line, an angle's plane and its torsions are ill defined

# The values (terms,) of one kind of coordinate, and their derivatives (terms, atoms per term, 3).
Measured = tuple[Floats, Floats]


class InternalCoordinates:
    """The internal coordinates of a molecule, each kind as an array with a row of atoms per term.

    `bonds` has two atoms per row. `angles` and the nearly linear `lines` have three, with the apex
    in the middle. `torsions` has four. `pyramids` has an atom followed by its three neighbours.
    """

    def __init__(self, geometry: Geometry) -> None:
        self.bonded = connectivity(geometry)
        around = [np.flatnonzero(row).tolist() for row in self.bonded]
        self.bonds = np.argwhere(np.triu(self.bonded))
        corners = _rows(
            [
                (a, b, c)
                for b, ends in enumerate(around)
                for a, c in itertools.combinations(ends, 2)
            ],
            3,
        )
        straight = angles(geometry.positions, corners)[0] > _STRAIGHT
        self.angles, self.lines = corners[~straight], corners[straight]
        bent = {(a, b, c) for row in self.angles.tolist() for a, b, c in (row, row[::-1])}
        self.torsions = _rows(
            [
                (a, b, c, d)
                for b, c in self.bonds.tolist()
                for a, d in itertools.product(around[b], around[c])
                if a != d and (a, b, c) in bent and (b, c, d) in bent
            ],
            4,
        )
        self.pyramids = _rows([(b, *ends) for b, ends in enumerate(around) if len(ends) == 3], 4)

    def defined_at(self, positions: Floats) -> bool:
        """Return whether no angle has come so near to 180° that its derivative is unreliable."""
        return bool((angles(positions, self.angles)[0] < _SINGULAR).all())


def distances(positions: Floats, atoms: Ints) -> Measured:
    """Return the distance between each pair of atoms."""
    unit, length = _unit_vectors(positions, atoms[:, 1], atoms[:, 0])
    return length[:, 0], np.stack([unit, -unit], axis=1)


def angles(positions: Floats, atoms: Ints) -> Measured:
    """Return the angle at the second of each three atoms."""
    u, first = _unit_vectors(positions, atoms[:, 1], atoms[:, 0])
    v, second = _unit_vectors(positions, atoms[:, 1], atoms[:, 2])
    cosine = _dot(u, v).clip(-1, 1)
    sine = np.sqrt(1 - cosine**2).clip(1e-8)
    a, c = (cosine * u - v) / (first * sine), (cosine * v - u) / (second * sine)
    return np.arccos(cosine[:, 0]), np.stack([a, -a - c, c], axis=1)


def bends(positions: Floats, atoms: Ints, axis: int) -> Measured:
    """Return linear bends: one Cartesian component of the sum of the two unit bond vectors."""
    u, first = _unit_vectors(positions, atoms[:, 1], atoms[:, 0])
    v, second = _unit_vectors(positions, atoms[:, 1], atoms[:, 2])
    along = np.eye(3)[axis]
    a, c = (along - u[:, [axis]] * u) / first, (along - v[:, [axis]] * v) / second
    return (u + v)[:, axis], np.stack([a, -a - c, c], axis=1)


def torsions(positions: Floats, atoms: Ints) -> Measured:
    """Return the dihedral angle of each four atoms, from -π to π."""
    first, middle, last = np.diff(positions[atoms], axis=1).transpose(1, 0, 2)
    near, far = _cross(first, middle), _cross(middle, last)
    squared = _dot(middle, middle)
    length = np.sqrt(squared)
    a, d = -length * near / _dot(near, near), length * far / _dot(far, far)
    shared = (_dot(last, middle) * d - _dot(first, middle) * a) / squared
    values = np.arctan2(length * _dot(first, far), _dot(near, far))[:, 0]
    return values, np.stack([a, shared - a, -shared - d, d], axis=1)


def pyramids(positions: Floats, atoms: Ints) -> Measured:
    """Return the triple product of an atom's three unit bond vectors: 0 if it is planar."""
    units, lengths = zip(
        *(_unit_vectors(positions, atoms[:, 0], atoms[:, n]) for n in (1, 2, 3)), strict=True
    )
    faces = [_cross(units[n - 2], units[n - 1]) for n in range(3)]
    volume = _dot(units[0], faces[0])
    ends = [(faces[n] - volume * units[n]) / lengths[n] for n in range(3)]
    return volume[:, 0], np.stack([-np.sum(ends, axis=0), *ends], axis=1)


def changes(before: Floats, after: Floats, atoms: Ints) -> Floats:
    """Return how some bonds, angles or torsions have changed. Torsions are wrapped to ±π."""
    measure = {2: distances, 3: angles, 4: torsions}[atoms.shape[1]]
    with np.errstate(all="ignore"):  # only the derivatives are singular on a line
        change = measure(after, atoms)[0] - measure(before, atoms)[0]
    return wrapped(change) if measure is torsions else change


def wrapped(change: Floats) -> Floats:
    """Return differences of torsions wrapped to the range from -π to π."""
    return (change + np.pi) % (2 * np.pi) - np.pi


def stacked(count: int, parts: Sequence[tuple[Ints, Measured]]) -> tuple[Floats, sparse.csr_array]:
    """Join terms into one vector, with its Jacobian (terms, 3 × `count` atoms)."""
    values = np.concatenate([measured[0] for _, measured in parts])
    derivatives = np.concatenate([measured[1].ravel() for _, measured in parts])
    columns = np.concatenate([(3 * atoms[..., None] + np.arange(3)).ravel() for atoms, _ in parts])
    widths = np.concatenate([[0], *(np.full(len(atoms), 3 * atoms.shape[1]) for atoms, _ in parts)])
    return values, sparse.csr_array(
        (derivatives, columns, widths.cumsum()), (len(values), 3 * count)
    )


def without_rigid_motion(positions: Floats, vectors: Floats) -> Floats:
    """Return forces or displacements (atoms, 3) minus their net translation and rotation."""
    offsets = positions - positions.mean(axis=0)
    rotations = np.stack([np.cross(axis, offsets).ravel() for axis in np.eye(3)], axis=1)
    flat = (vectors - vectors.mean(axis=0)).ravel()
    rest: Floats = flat - rotations @ np.linalg.lstsq(rotations, flat, rcond=1e-4)[0]
    return rest.reshape(-1, 3)


def _rows(terms: Sequence[Sequence[int]], width: int) -> Ints:
    return np.array(terms, dtype=np.int64).reshape(-1, width)


def _unit_vectors(positions: Floats, origins: Ints, ends: Ints) -> tuple[Floats, Floats]:
    """Return the unit vectors (terms, 3) from origins to ends, and the distances (terms, 1)."""
    offsets = positions[ends] - positions[origins]
    lengths = np.sqrt(_dot(offsets, offsets))
    return offsets / lengths, lengths


def _cross(one: Floats, other: Floats) -> Floats:
    """Return the cross products of rows, with the bits of `np.cross` in a third of its time."""
    (a, b, c), (x, y, z) = one.T, other.T
    products = np.empty(one.shape)
    products[:, 0], products[:, 1], products[:, 2] = b * z - c * y, c * x - a * z, a * y - b * x
    return products


def _dot(one: Floats, other: Floats) -> Floats:
    products: Floats = np.einsum("ij,ij->i", one, other)[:, None]
    return products
