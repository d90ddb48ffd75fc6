"""Batches of molecules, and their neighbour lists.

A neighbour list begins as a mask of shape (N, W): row i lists the atoms of i's own molecule in
their order, padded to the width W of the largest. No edge can therefore join two molecules.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from optbench.conformer import Geometry


def take(table: Tensor, rows: Tensor) -> Tensor:
    """Return `table[rows]`. PyTorch gathers and scatters rows fastest when they are flat."""
    return _flat(table).index_select(0, rows).view(len(rows), *table.shape[1:])


def _flat(table: Tensor) -> Tensor:
    return table.reshape(len(table), math.prod(table.shape[1:]))


def _argsort(indices: Tensor) -> Tensor:
    """Sort along the last axis. Some releases of macOS sort int64 wrongly on MPS."""
    return indices.int().argsort(dim=-1, stable=True)


class Groups:
    """Segment operations over rows that each have an owner, as edges have atoms."""

    def __init__(self, owner: Tensor, count: int) -> None:
        self.owner = owner  # (rows,)
        self.count = count

    @cached_property
    def sizes(self) -> Tensor:
        """The number of rows that each owner has."""
        return torch.bincount(self.owner, minlength=self.count)

    @cached_property
    def starts(self) -> Tensor:
        """Where each owner's rows begin in `order`."""
        return self.sizes.cumsum(0) - self.sizes

    @cached_property
    def order(self) -> Tensor:
        """The rows, owner by owner."""
        return _argsort(self.owner)

    @cached_property
    def width(self) -> int:
        """The most rows that any owner has."""
        return max(1, int(self.sizes.max()))

    @cached_property
    def slots(self) -> Tensor:
        """Each row's place in a flattened (owners, width) table."""
        return self.owner * self.width + _argsort(self.order) - self.starts[self.owner]

    def sum(self, rows: Tensor) -> Tensor:
        """Sum each owner's rows: (rows, ...) -> (owners, ...)."""
        flat = _flat(rows)
        total = flat.new_zeros(self.count, flat.shape[1]).index_add_(0, self.owner, flat)
        return total.view(self.count, *rows.shape[1:])

    def pad(self, rows: Tensor, fill: float = 0) -> Tensor:
        """Pad (rows, ...) to (owners, width, ...), so that sums become matrix products."""
        table = rows.new_full((self.count * self.width, *rows.shape[1:]), fill)
        table[self.slots] = rows  # not `index_copy_`, which MPS lacks in PyTorch 2.4
        return table.unflatten(0, (self.count, self.width))

    def unpad(self, table: Tensor) -> Tensor:
        """Undo `pad`: (owners, width, ...) -> (rows, ...)."""
        return take(table.flatten(0, 1), self.slots)


class Batch:
    """The concatenated atoms of some molecules, each centred so that float32 loses the least."""

    def __init__(
        self,
        geometries: Sequence[Geometry],
        device: str = "cpu",
        dtype: torch.dtype = torch.float32,
        learning: bool = False,
    ) -> None:
        self.learning = learning  # a loss is to be differentiated by the weights
        self.sizes = sizes = np.array([len(geometry) for geometry in geometries])
        molecule = np.repeat(np.arange(len(sizes)), sizes)
        numbers = np.concatenate([geometry.numbers for geometry in geometries])
        positions = np.concatenate([g.positions - g.positions.mean(0) for g in geometries])
        first, size = (np.cumsum(sizes) - sizes)[molecule], sizes[molecule]
        indices = torch.from_numpy(np.stack([numbers, molecule, first, size]).astype(np.int64))
        self.numbers, owner, self._first, self._size = indices.to(device)  # (N,) each
        self.positions = torch.from_numpy(positions).to(dtype, copy=True).to(device)  # (N, 3)
        self.molecules = Groups(owner, len(sizes))
        self._columns = torch.arange(int(sizes.max()), device=device)
        self._place = torch.arange(len(numbers), device=device) - self._first  # in its molecule

    def __len__(self) -> int:
        return len(self.numbers)

    def forces_from(self, energy: Tensor) -> Tensor:
        """Return the forces (N, 3) of an energy that autograd has followed from `positions`."""
        return -torch.autograd.grad(energy, self.positions, create_graph=self.learning)[0]

    @cached_property
    def _column_atoms(self) -> Tensor:
        """(N, W): the atom that each entry of a mask stands for."""
        return self._first[:, None] + torch.minimum(self._columns, self._size[:, None] - 1)

    @cached_property
    def _distances(self) -> Tensor:
        """The distance (N, W) for each entry of a mask, infinite in the padding."""
        positions = self.positions.detach()
        distances = (positions[self._column_atoms] - positions[:, None]).norm(dim=-1)
        return distances.masked_fill_(self._columns >= self._size[:, None], torch.inf)

    def within(self, cutoff: float, first: int | None = None) -> Tensor:
        """Mask the other atoms strictly inside the cutoff.

        `first` caps them as torch_cluster does on CUDA, where the networks were trained: it scans
        atoms in order, stops after `first` + 1 with the centre counted, then drops the centre.
        """
        mask = self._distances < cutoff
        if first is not None:
            mask &= mask.cumsum(1) <= first + 1
        return mask & (self._columns != self._place[:, None])

    def nearest(self, mask: Tensor, count: int, cutoff: float) -> Tensor:
        """Keep each atom's nearest neighbours. Of two at one distance, the earlier is kept."""
        order = self._distances.masked_fill(~mask, torch.inf).argsort(dim=1, stable=True)
        return mask & (_argsort(order) < count) & (self._distances <= cutoff)

    def edges(self, mask: Tensor) -> Edges:
        """Return an edge from each masked neighbour to its atom."""
        target, column = mask.nonzero(as_tuple=True)
        return Edges(self.positions, self._first[target] + column, target)

    def pairs(self, mask: Tensor) -> Edges:
        """Return only the edges whose source comes before their target."""
        return self.edges(mask & (self._columns < self._place[:, None]))


class Edges:
    """Directed edges, each from a source atom to a target atom."""

    def __init__(self, positions: Tensor, source: Tensor, target: Tensor) -> None:
        self.positions = positions
        self.source = source  # (E,)
        self.target = target  # (E,)
        self.into = Groups(target, len(positions))

    def __len__(self) -> int:
        return len(self.source)

    @cached_property
    def vectors(self) -> Tensor:
        """The position of each source minus that of its target, as (E, 3) in Å."""
        return take(self.positions, self.source) - take(self.positions, self.target)

    @cached_property
    def lengths(self) -> Tensor:
        """The length of each edge, as (E,) in Å."""
        return self.vectors.norm(dim=1)

    @cached_property
    def directions(self) -> Tensor:
        """(E, 3): unit vectors from the target towards the source."""
        return self.vectors / self.lengths[:, None]

    def both_ways(self) -> Edges:
        """Return these edges, followed by their reverses in the same order."""
        source, target = self.source, self.target
        return Edges(self.positions, torch.cat([source, target]), torch.cat([target, source]))
