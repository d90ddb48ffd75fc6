"""Becke's fuzzy cells, with Treutler's adjustment for atomic size, and their gradient.

Without that gradient, forces on sulfur or chlorine are off by up to 1e-3 Hartree/Bohr, which is
more than a geometry optimizer's criterion.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from optbench.conformer import Floats
from optbench.engines.dft import lanes
from optbench.engines.dft.lanes import SINGLES, any_below, if_below, kernel, load, sqrt, store
from optbench.engines.dft.shells import Singles

_EMPTY = 1e-8  # a cell this small has no share in a point


class Cell:
    """One atom's cell. Points are offsets from its nucleus, (3, a multiple of 16)."""

    def __init__(self, nuclei: Floats, radii: Floats, owner: int) -> None:
        # The nearest atoms come first, as they soonest show that another cell is empty.
        self._order = np.argsort(np.linalg.norm(nuclei - nuclei[owner], axis=1), kind="stable")
        self._offsets = nuclei[self._order] - nuclei[owner]
        self._inverse = 1 / (cdist(self._offsets, self._offsets) + np.eye(len(nuclei)))
        ratios = np.sqrt(radii[self._order, None] / radii[self._order])
        shifts = np.clip((ratios.T - ratios) / 4, -0.5, 0.5)
        self._atoms = tuple(
            np.ascontiguousarray(part, np.float32)
            for part in (self._offsets, self._inverse, shifts)
        )

    def shares(self, points: Singles) -> tuple[Singles, Singles]:
        """Return the atom's share of each point, and the distance to the nearest nucleus."""
        out = np.zeros((2, points.shape[1]), np.float32)
        _shares(points, self._atoms, self._scratch(2), out)
        return out[0], out[1]

    def gradient(self, points: Singles, energies: Singles, by_point: Singles) -> Floats:
        """Return the gradient (atoms, 3) due to the shares, given each point's weighted energy.

        The points stand still in it. Their own derivatives are added to `by_point`.
        """
        count = len(self._order)
        by_atom, by_distance = self._scratch(3), self._scratch(count)
        _slopes(points, energies, self._atoms, self._scratch(3), by_point, by_atom, by_distance)
        along = by_distance.sum(axis=2, dtype=np.float64) * self._inverse
        along += along.T
        gradient = by_atom.sum(axis=2, dtype=np.float64).T
        gradient += along.sum(axis=1)[:, None] * self._offsets - along @ self._offsets
        return gradient[np.argsort(self._order)]

    def _scratch(self, rows: int) -> Singles:
        return lanes.zeros((rows, len(self._order), SINGLES), np.float32)


@kernel
def _sizes(points: Any, start: int, atoms: Any, work: Any) -> bool:
    """Put 16 points' distances to the atoms in `work`, then the sizes of their cells.

    Return False, and leave off, if the first atom's cell is empty.
    """
    nuclei, inverse, shifts = atoms
    count = len(nuclei)
    for a in range(count):
        x = load(points, (0, start)) - nuclei[a, 0]
        y = load(points, (1, start)) - nuclei[a, 1]
        z = load(points, (2, start)) - nuclei[a, 2]
        store(work, a, sqrt(x * x + y * y + z * z + 1e-24))
    for a in range(count):
        own, size = load(work, a), lanes.filled(work, 1.0)
        for b in range(count):
            if b != a:
                mu = (own - load(work, b)) * inverse[a, b]
                step = (1 - mu) * (0.5 - 0.5 * shifts[a, b] * (1 + mu))
                step = if_below(step, 1e-2, 1e-2, step)
                for _ in range(3):
                    step = step * step * (3 - 2 * step)
                size = if_below(size * step, _EMPTY, 0.0, size * step)
                if not any_below(0 - size, 0):
                    if a == 0:
                        return False
                    break
        store(work, count + a, size)
    return True


@kernel
def _shares(points: Any, atoms: Any, work: Any, out: Any) -> None:
    count = work.shape[1]
    for start in range(0, points.shape[1], SINGLES):
        if _sizes(points, start, atoms, work):
            nearest, whole = load(work, 0), lanes.filled(work, 1e-30)
            for a in range(count):
                nearest = if_below(nearest, load(work, a), nearest, load(work, a))
                whole += load(work, count + a)
            store(out, (0, start), load(work, count) / whole)
            store(out, (1, start), nearest)


@kernel
def _slopes(
    points: Any, energies: Any, atoms: Any, work: Any, by_point: Any, by_atom: Any, by_distance: Any
) -> None:
    nuclei, inverse, shifts = atoms
    count = len(nuclei)
    for start in range(0, points.shape[1], SINGLES):
        if not _sizes(points, start, atoms, work):
            continue
        whole, energy = lanes.filled(work, 1e-30), load(energies, (start,))
        for a in range(count):
            whole += load(work, count + a)
            store(work, 2 * count + a, 0.0)  # the derivative by the distance to this atom
        for a in range(count):
            share = load(work, count + a) / whole
            if a > 0 and not any_below(0 - share, -1e-7):
                continue
            by_log_size = energy * ((1.0 if a == 0 else 0.0) - share)
            own, by_own = load(work, a), load(work, 2 * count + a)
            for b in range(count):
                if b != a:
                    mu = (own - load(work, b)) * inverse[a, b]
                    step = (1 - mu) * (0.5 - 0.5 * shifts[a, b] * (1 + mu))
                    step = if_below(step, 1e-2, 1e-2, step)
                    slope = (shifts[a, b] * mu - 0.5) * inverse[a, b] * 216
                    for _ in range(3):
                        slope *= step * (1 - step)
                        step = step * step * (3 - 2 * step)
                    slope = slope / step * by_log_size
                    by_own += slope
                    store(work, 2 * count + b, load(work, 2 * count + b) - slope)
                    store(by_distance, a * count + b, load(by_distance, a * count + b) - slope * mu)
            store(work, 2 * count + a, by_own)
        for a in range(count):
            over_length = load(work, 2 * count + a) / load(work, a)
            for axis in range(3):
                pull = over_length * (load(points, (axis, start)) - nuclei[a, axis])
                store(by_point, (axis, start), load(by_point, (axis, start)) + pull)
                store(by_atom, axis * count + a, load(by_atom, axis * count + a) - pull)
