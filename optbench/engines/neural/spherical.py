"""Spherical harmonics, rotations and grids on the sphere, for eSCN and EquiformerV2.

Features are coefficients of real harmonics, in e3nn's convention: y is the polar axis, and degree
1 is (x, y, z). An atom has all D = (L + 1)² of them, ordered by degree l. In the frame of an edge
only the R of order |m| ≤ M remain, ordered by m: 0, +1, -1, +2, -2 and so on, each with rising l.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import lpmv
from torch import Tensor
from torch.nn.functional import normalize

from optbench.conformer import Floats
from optbench.engines.neural.graph import Batch, Edges
from optbench.engines.neural.weights import Weights, WeightsMismatch

# On a CPU, the edges into this many atoms are worked on at a time, to stay within the cache.
_CPU_PART_ATOMS = 12


@functools.cache  # training builds the network anew for each update
def sample_harmonics(lmax: int, latitudes: int, longitudes: int) -> tuple[Floats, Floats]:
    """Return the harmonics on an equiangular grid (points, D), and its weights (points, 1)."""
    heights = np.cos(np.pi * (np.arange(latitudes) + 0.5) / latitudes)
    azimuths = 2 * np.pi * np.arange(longitudes) / longitudes
    columns = []
    for n in range(lmax + 1):
        for m in range(-n, n + 1):
            k = abs(m)
            norm = (2 * n + 1) / (4 * np.pi) / math.perm(n + k, 2 * k) * (2 if m else 1)
            around = np.sin(k * azimuths) if m < 0 else np.cos(k * azimuths)
            columns.append(np.outer((-1) ** k * math.sqrt(norm) * lpmv(k, n, heights), around))
    # Fejér's rule: the weights that integrate every polynomial in the height that they can.
    legendre = np.polynomial.legendre.legvander(heights, latitudes - 1)
    bands = np.linalg.solve(legendre.T, 4 * np.pi * np.eye(latitudes)[0])
    areas = np.repeat(bands / longitudes, longitudes)
    return np.stack(columns, axis=2).reshape(len(areas), -1), areas[:, None]


@dataclass(frozen=True)
class SphereGrid:
    """The transforms between harmonic coefficients and values at grid points on the sphere."""

    to_grid: Tensor  # (points, coefficients)
    from_grid: Tensor  # (coefficients, points)

    def values(self, x: Tensor) -> Tensor:
        """(rows, coefficients, C) -> (rows, points, C)"""
        return torch.bmm(self.to_grid.expand(len(x), -1, -1), x)

    def coefficients(self, x: Tensor) -> Tensor:
        """(rows, points, C) -> (rows, coefficients, C)"""
        return torch.bmm(self.from_grid.expand(len(x), -1, -1), x)


class Harmonics:
    """The coefficients up to degree L and, in an edge's frame, up to order M."""

    def __init__(self, weights: Weights, lmax: int, mmax: int) -> None:
        if not mmax <= lmax <= 20 or lmax < 1:
            raise WeightsMismatch(f"its harmonics have degree {lmax} and order {mmax}")
        self.lmax, self.mmax, self.count = lmax, mmax, (lmax + 1) ** 2
        self.degrees = [math.isqrt(index) for index in range(self.count)]
        orders = [0, *(sign * m for m in range(1, mmax + 1) for sign in (1, -1))]
        #: Where each of the R coefficients stands among the D.
        self.kept = [n * (n + 1) + m for m in orders for n in range(abs(m), lmax + 1)]
        self.kept_on_device = weights.constant(self.kept, torch.int64)
        #: The degrees that each order m = 0...M has.
        self.per_order = [lmax + 1 - m for m in range(mmax + 1)]

        # Clebsch-Gordan matrices (2l + 1, (2l - 1) 3), from degree l - 1 times a vector to l.
        y, areas = sample_harmonics(lmax, 2 * lmax + 2, 2 * lmax + 3)
        self._couplings = []
        for n in range(2, lmax + 1):
            products = y[:, (n - 1) ** 2 : n**2, None] * y[:, None, 1:4]
            overlap = (y[:, n**2 : (n + 1) ** 2] * areas).T @ products.reshape(len(y), -1)
            self._couplings.append(weights.constant(overlap / np.linalg.norm(overlap[0])))

    def wigner(self, rotations: Tensor) -> Tensor:
        """(E, 3, 3) -> the matrices (E, D, D) that rotate coefficients, built degree by degree."""
        blocks = [torch.ones_like(rotations[:, :1, :1]), rotations]
        for coupling in self._couplings:
            product = blocks[-1][:, :, None, :, None] * rotations[:, None, :, None, :]
            blocks.append(coupling @ product.flatten(3).flatten(1, 2) @ coupling.T)
        matrices = rotations.new_zeros(len(rotations), self.count, self.count)
        for n, block in enumerate(blocks):
            matrices[:, n**2 : (n + 1) ** 2, n**2 : (n + 1) ** 2] = block
        return matrices

    def frames(self, batch: Batch, mask: Tensor) -> list[EdgeFrames]:
        """Return the masked edges in parts. The edges into one atom stay together."""
        atoms = torch.arange(len(batch), device=mask.device)
        parts = -(-len(batch) // _CPU_PART_ATOMS) if mask.is_cpu else 1
        part = (atoms * parts // len(batch))[:, None]
        return [EdgeFrames(batch.edges(mask & (part == index)), self) for index in range(parts)]


class EdgeFrames:
    """Edges, with the rotation that aligns each edge with the polar axis.

    Training drew the roll about that axis at random. Here the Cartesian axis most nearly at right
    angles to the edge fixes it, so that results repeat.
    """

    def __init__(self, edges: Edges, harmonics: Harmonics) -> None:
        self.edges = edges
        along = edges.directions
        axis = torch.zeros_like(along).scatter_(1, along.abs().argmin(1, keepdim=True), 1)
        across = normalize(torch.linalg.cross(along, axis), dim=1)
        rotations = torch.stack([across, along, torch.linalg.cross(across, along)], dim=1)
        self.wigner = harmonics.wigner(rotations)[:, harmonics.kept_on_device]  # (E, R, D)
        self._rows = [count * (2 if m else 1) for m, count in enumerate(harmonics.per_order)]

    def rotate_in(self, x: Tensor) -> list[Tensor]:
        """Rotate into the frames: (E, D, C) -> (E, 1 or 2, l C) for each order."""
        return _by_sign([block @ x for block in self.wigner.split(self._rows, dim=1)])

    def by_order(self, x: Tensor) -> list[Tensor]:
        """(E, R, C) -> (E, 1 or 2, l C) for each order"""
        return _by_sign(x.split(self._rows, dim=1))

    def rotate_back_and_sum(self, x: Tensor) -> Tensor:
        """Rotate back and sum at the targets: (E, R or its first few, C) -> (N, D, C)."""
        return self.edges.into.sum(self.wigner[:, : x.shape[1]].mT @ x)


def _by_sign(orders: Sequence[Tensor]) -> list[Tensor]:
    return [x.flatten(1).unflatten(1, (2 if m else 1, -1)) for m, x in enumerate(orders)]


def join(orders: list[Tensor], channels: int) -> Tensor:
    """Undo the split into orders: (E, 1 or 2, l C) each -> (E, R, C)."""
    return torch.cat([x.flatten(1) for x in orders], dim=1).unflatten(1, (-1, channels))


def times_i(x: Tensor) -> Tensor:
    """Multiply by i, taking (E, 2, ...) as the real part +m and the imaginary part -m."""
    return torch.stack([-x[:, 1], x[:, 0]], dim=1)
