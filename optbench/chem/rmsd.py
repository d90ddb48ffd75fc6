"""Heavy-atom RMSD, least over a molecule's symmetries: RDKit's `GetBestRMS` in bounded time.

Atoms are matched one at a time, for all partial matches at once. The best fit of a partial match
is a lower bound on every way to complete it, so when there are too many the worst are dropped,
and the result is still exact unless a dropped bound lies below it.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
from rdkit import Chem

from optbench.chem.connectivity import connectivity
from optbench.chem.molecule import to_mol
from optbench.conformer import Floats, Geometry, Ints

MOST_MATCHES = 2000  # partial matches kept at once
MOST_WORK = 100_000  # partial matches kept, summed over the atoms that have a choice
_DELOCALISED = 100  # a bond label that no RDKit bond type has


def superposed(positions: Floats, reference: Floats, fit: Ints | None = None) -> Floats:
    """Return `positions` moved rigidly onto `reference`, on all atoms or `fit` (Kabsch 1976)."""
    chosen = slice(None) if fit is None else fit
    centre, target = positions[chosen].mean(axis=0), reference[chosen].mean(axis=0)
    left, _, right = np.linalg.svd((positions[chosen] - centre).T @ (reference[chosen] - target))
    left[:, 2] *= np.sign(np.linalg.det(left @ right))  # a proper rotation, never a reflection
    return (positions - centre) @ (left @ right) + target


@dataclass(frozen=True, eq=False)
class Fit:
    """A geometry superposed on a reference, with their heavy-atom RMSD in Å."""

    rmsd: float
    cut_short: bool  # a better match may exist, so `rmsd` is an upper bound
    positions: Floats  # of every atom, moved onto the reference
    farthest: float  # the largest distance between two matched atoms


def best_rmsd(start: Geometry, positions: Floats, reference: Floats) -> tuple[float, bool]:
    """Return the RMSD in Å between two geometries of `start`, and if it is an upper bound."""
    fit = best_fit(start, positions, reference)
    return fit.rmsd, fit.cut_short


def best_fit(
    start: Geometry, positions: Floats, reference: Floats, atoms: Ints | None = None
) -> Fit:
    """Superpose `positions` on `reference`, by the best mapping of the heavy atoms or `atoms`."""
    if atoms is None:
        atoms = np.flatnonzero((start.numbers > 1) | (start.numbers.max() <= 1))
    probe, target = positions[atoms], reference[atoms]
    labels, bonds = _graph(start, atoms)
    match, least_dropped = _search(
        _symmetry_classes(labels, bonds),
        bonds,
        probe - probe.mean(axis=0),
        target - target.mean(axis=0),
    )
    matched = reference.copy()
    matched[atoms] = target[match]
    moved = superposed(positions, matched, atoms)
    each = (moved - matched)[atoms] ** 2
    squares, farthest = float(each.sum()), float(each.sum(axis=1).max() ** 0.5)
    return Fit((squares / len(atoms)) ** 0.5, least_dropped < squares - 1e-9, moved, farthest)


def _graph(start: Geometry, atoms: Ints) -> tuple[list[Hashable], Ints]:
    """Return what a symmetry must preserve: a label for each atom, and for each bond (0: none)."""
    mol = to_mol(start)
    numbers = start.numbers[atoms]
    if mol is None:
        bonded = connectivity(start)
        # A carbon's number of neighbours stands in for its bond orders.
        degrees = bonded.sum(axis=1)[atoms] * (numbers == 6)
        return list(zip(numbers, degrees, strict=True)), bonded[np.ix_(atoms, atoms)].astype(int)

    bonds = np.zeros((len(start), len(start)), dtype=np.int64)
    for bond in mol.GetBonds():
        i, j = bond.GetBeginAtomIdx(), bond.GetEndAtomIdx()
        bonds[i, j] = bonds[j, i] = int(bond.GetBondType())
    bonds = bonds[np.ix_(atoms, atoms)]
    heavy = [mol.GetAtomWithIdx(int(index)) for index in atoms]
    charges = np.array([atom.GetFormalCharge() for atom in heavy])

    # As in RDKit, the ends of a carboxyl, nitro, amidine or like group are interchangeable.
    is_end = ((numbers == 7) | (numbers == 8)) & (np.count_nonzero(bonds, axis=1) == 1)
    single = (bonds == int(Chem.BondType.SINGLE)) & is_end
    double = (bonds == int(Chem.BondType.DOUBLE)) & is_end
    shared = (single | double) & (single.any(axis=1) & double.any(axis=1))[:, None]
    bonds[shared | shared.T] = _DELOCALISED
    charges[shared.any(axis=0)] = 0
    return list(zip(numbers, charges, [atom.GetIsotope() for atom in heavy], strict=True)), bonds


def _symmetry_classes(labels: Sequence[Hashable], bonds: Ints) -> Ints:
    """Return each atom's class by colour refinement. A symmetry maps an atom within its class."""
    neighbours: list[list[tuple[int, int]]] = [[] for _ in labels]
    for i, j in np.argwhere(bonds).tolist():
        neighbours[i].append((j, int(bonds[i, j])))
    count = 0
    while True:
        names: dict[Hashable, int] = {}
        classes = [names.setdefault(label, len(names)) for label in labels]
        if len(names) == count:
            return np.array(classes)
        count = len(names)
        labels = [
            (own, *sorted((classes[j], bond) for j, bond in around))
            for own, around in zip(classes, neighbours, strict=True)
        ]


def _matching_order(classes: Ints, bonds: Ints) -> tuple[list[int], int]:
    """Return the order in which to match the atoms, and how many at its start have no choice.

    Each of the others comes after one of its neighbours, if it can.
    """
    sizes = Counter(classes.tolist())
    size = np.array([sizes[name] for name in classes.tolist()])
    order = np.flatnonzero(size == 1).tolist()
    fixed = len(order)
    degree = np.count_nonzero(bonds, axis=1)
    placed = size == 1
    links = np.count_nonzero(bonds[:, placed], axis=1)
    while not placed.all():
        # The skeleton and ring closures come first, so that terminal groups multiply last.
        atom = int(np.lexsort((size, -links, degree == 1, links == 0, placed))[0])
        order.append(atom)
        placed[atom] = True
        links += bonds[atom] > 0
    return order, fixed


def _search(classes: Ints, bonds: Ints, probe: Floats, target: Floats) -> tuple[Ints, float]:
    """Return the best match of centred points, and the least bound among the matches dropped."""
    order, fixed = _matching_order(classes, bonds)
    width = min(MOST_MATCHES, MOST_WORK // max(1, len(order) - fixed))
    first = order[:fixed]
    matches = np.array([first], dtype=np.int32)  # (matches, atoms placed), in `order`
    covariances = (probe[first].T @ target[first])[None]
    norms = np.array([(probe[first] ** 2).sum() + (target[first] ** 2).sum()])
    least_dropped = np.inf

    for depth, atom in enumerate(order[fixed:], start=fixed):
        candidates = np.flatnonzero(classes == classes[atom])
        allowed = np.ones((len(matches), len(candidates)), dtype=bool)
        for place in np.flatnonzero(bonds[atom, order[:depth]]):
            allowed &= bonds[matches[:, place, None], candidates] == bonds[atom, order[place]]
        rows, columns = np.nonzero(allowed)
        taken = np.zeros((len(matches), len(order)), dtype=bool)
        np.put_along_axis(taken, matches, True, axis=1)
        free = ~taken[rows, candidates[columns]]
        rows, chosen = rows[free], candidates[columns[free]]
        if len(rows) > 6 * width:  # an atom with no neighbour placed, among many equal fragments
            near = np.argsort(((probe[atom] - target[chosen]) ** 2).sum(axis=1), kind="stable")
            rows, chosen, least_dropped = rows[near[: 6 * width]], chosen[near[: 6 * width]], 0.0
        covariances = covariances[rows] + probe[atom, :, None] * target[chosen, None, :]
        norms = norms[rows] + probe[atom] @ probe[atom] + (target[chosen] ** 2).sum(axis=1)
        if len(rows) > width:
            bounds = least_squares(covariances, norms)
            ranked = np.argsort(bounds, kind="stable")
            least_dropped = min(least_dropped, bounds[ranked[width]])
            kept = ranked[:width]
            rows, chosen = rows[kept], chosen[kept]
            covariances, norms = covariances[kept], norms[kept]
        matches = np.column_stack([matches[rows], chosen.astype(np.int32)])

    # Each atom onto itself is always a match, even if the search dropped it.
    matches = np.vstack([matches, order])
    covariances = np.concatenate([covariances, (probe.T @ target)[None]])
    best = matches[np.argmin(least_squares(covariances, np.zeros(len(matches))))]
    return best[np.argsort(order)].astype(np.int64), float(least_dropped)


def least_squares(covariances: Floats, norms: Floats) -> Floats:
    """Return the sum of squared distances after the best proper rotation, for each match."""
    values = np.linalg.svd(covariances, compute_uv=False)
    values[:, 2] *= np.sign(np.linalg.det(covariances))
    return norms - 2 * values.sum(axis=1)
