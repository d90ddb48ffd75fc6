"""A quick key for the stereochemistry of a geometry, so that conformers can share slow results."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from optbench.conformer import Floats

_DECIDED = 0.4  # of a triple product of unit vectors or a cosine, which are 0.77 and 1 if ideal
_Point = Sequence[float]


@dataclass(frozen=True)
class Handedness:
    """The stereocentres and double bonds whose parities distinguish a molecule's stereoisomers."""

    centres: Sequence[Sequence[int]]  # an atom, and three of its neighbours
    double_bonds: Sequence[Sequence[int]]  # a chain of four atoms, with the bond in its middle

    def key(self, positions: Floats) -> tuple[bool, ...] | None:
        """Return the parities, or None if the geometry leaves any parity in doubt."""
        if not (self.centres or self.double_bonds):
            return ()
        points = positions.tolist()
        values = [_volume(*(points[atom] for atom in atoms)) for atoms in self.centres]
        values += [_cosine(*(points[atom] for atom in atoms)) for atoms in self.double_bonds]
        return tuple(v > 0 for v in values) if all(abs(v) > _DECIDED for v in values) else None


def _volume(centre: _Point, a: _Point, b: _Point, c: _Point) -> float:
    u, v, w = (_unit(_minus(end, centre)) for end in (a, b, c))
    return _dot(u, _cross(v, w))


def _cosine(a: _Point, b: _Point, c: _Point, d: _Point) -> float:
    """Return the cosine of a dihedral, times the sines of its two angles."""
    first, middle, last = _unit(_minus(b, a)), _unit(_minus(c, b)), _unit(_minus(d, c))
    return _dot(_cross(first, middle), _cross(middle, last))


# For a few single vectors, plain floats are ten times as fast as arrays.
def _minus(u: _Point, v: _Point) -> _Point:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


def _dot(u: _Point, v: _Point) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


def _cross(u: _Point, v: _Point) -> _Point:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


def _unit(u: _Point) -> _Point:
    length = _dot(u, u) ** 0.5 or 1.0
    return u[0] / length, u[1] / length, u[2] / length
