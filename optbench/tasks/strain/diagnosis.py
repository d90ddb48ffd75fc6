"""Which bonds, angles and torsions hold a geometry's strain.

On the way down to the minimum, the energy falls by the work of the force on each internal
coordinate. That work, summed by the trapezoidal rule, is the coordinate's share.

The coordinates are redundant, so the force is divided among them by their usual stiffness. All the
dihedrals about one bond are one torsion. Negative shares count as 0, and the rest are scaled to sum
to the strain, minus any that lies between separate fragments.
"""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from optbench.chem import internal
from optbench.chem.kinds import TERMS, TermNames
from optbench.chem.rmsd import superposed
from optbench.conformer import Floats, Geometry
from optbench.geomopt.coordinates import Coordinates, Point
from optbench.geomopt.evaluations import Evaluation
from optbench.records import StrainTerm

_TETHER = 1e-6  # eV/Å²: so weak that it takes only what no bond can, as between two fragments
Atoms = tuple[int, ...]


def strain_terms(
    start: Geometry, path: Sequence[Evaluation], strain: float
) -> tuple[StrainTerm, ...]:
    """Return every term of `start`, the largest first. The path ends at the minimum."""
    terms = internal.InternalCoordinates(start)
    path = [path[0], *(call for call in path[1:] if terms.defined_at(call.positions))]
    try:
        with np.errstate(divide="raise", invalid="raise", over="raise"):
            work = _work(Coordinates(start.numbers, start.positions, terms, _TETHER), path)
    except (np.linalg.LinAlgError, FloatingPointError):
        return ()
    shares = _by_term(terms, work[: -start.positions.size])
    held = max(0.0, strain - max(0.0, work[-start.positions.size :].sum()))
    scale = held / (sum(max(0.0, share) for share in shares.values()) or 1.0)
    kinds, found = TermNames(start), []
    for atoms, share in shares.items():
        (error,) = internal.changes(path[-1].positions, start.positions, np.array([atoms]))
        kind, energy = TERMS[len(atoms)], float(scale * max(0.0, share))
        elements = tuple(kinds.symbols[atom] for atom in atoms)
        found.append(StrainTerm(kind, atoms, elements, kinds.of(atoms), float(error), energy))
    return tuple(sorted(found, key=lambda term: -term.energy))


def _work(coordinates: Coordinates, path: Sequence[Evaluation]) -> Floats:
    """Return by how much each coordinate lowers the energy along a path."""

    def stations() -> Iterator[tuple[Point, Floats, float]]:
        for call in path:
            point = Point(coordinates, call.positions)
            gradient = internal.without_rigid_motion(call.positions, -call.forces)
            yield point, point.internal_gradient(gradient), call.energy

    work = np.zeros(len(coordinates.stiffness))
    for (here, slope, energy), (there, other_slope, lower) in itertools.pairwise(stations()):
        moved = Point(coordinates, superposed(there.positions, here.positions))
        step = (slope + other_slope) / 2 * here.change_from(moved)
        # What the rule misses of a long step goes to the coordinates that did its work.
        work += step + (energy - lower - step.sum()) * abs(step) / (abs(step).sum() or 1.0)
    return work


def _by_term(terms: internal.InternalCoordinates, work: Floats) -> dict[Atoms, float]:
    """Gather the coordinates: the dihedrals about a bond are one torsion, under the largest."""
    rows = terms.torsions, terms.bonds, terms.angles, terms.pyramids, np.tile(terms.lines, (3, 1))
    parts = np.split(work, np.cumsum([len(own) for own in rows[:-1]]))
    torsions, bonds, angles, pyramids, lines = (
        list(zip(map(tuple, own.tolist()), part.tolist(), strict=True))
        for own, part in zip(rows, parts, strict=True)
    )
    shares: dict[Atoms, float] = defaultdict(float)
    for atoms, share in (*bonds, *angles, *lines):
        shares[atoms] += share
    for (centre, *ends), share in pyramids:
        for first, last in itertools.combinations(ends, 2):
            shares[first, centre, last] += share / 3
    about: dict[Atoms, Atoms] = {}
    for atoms, share in sorted(torsions, key=lambda pair: -pair[1]):
        shares[about.setdefault(atoms[1:3], atoms)] += share
    return shares
