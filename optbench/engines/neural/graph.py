"""Batches of molecules, and their neighbour lists.

A neighbour list begins as a mask of shape (N, W): row i lists the atoms of i's own molecule in
their order, padded to the width W of the largest. No edge can therefore join two molecules.

On CUDA, `index_add_` adds with atomic operations, in an order that changes from call to call.
`Groups.sum` and the gradient of `take` add each owner's rows in their own order there instead.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

from optbench.conformer import Geometry


def take(table: Tensor, rows: Tensor) -> Tensor:
    """Return `table[rows]`. PyTorch gathers and scatters rows fastest when they are flat."""
    flat = _flat(table)
    if flat.is_cuda and flat.requires_grad:
        taken = _Gather.apply(flat, Groups(rows, len(table)))
    else:
        taken = flat.index_select(0, rows)
    return taken.view(len(rows), *table.shape[1:])


def _flat(table: Tensor) -> Tensor:
    return table.reshape(len(table), math.prod(table.shape[1:]))


def _argsort(indices: Tensor) -> Tensor:
    """Sort along the last axis. Some releases of macOS sort int64 wrongly on MPS."""
    return indices.int().argsort(dim=-1, stable=True)


class _OrderedSum(torch.autograd.Function):
    """The sum of each owner's rows, in their order. It and `_Gather` are each other's gradient."""

    @staticmethod
    def forward(context: Any, rows: Tensor, groups: Groups) -> Tensor:
        context.groups = groups
        if not len(rows):
            return rows.new_zeros(groups.count, rows.shape[1])
        return embedding_bag(groups.order, rows.detach(), groups.starts, mode="sum")

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _Gather.apply(gradients[0], context.groups), None


class _Gather(torch.autograd.Function):
    """A copy of its owner's row of a table for each row."""

    @staticmethod
    def forward(context: Any, table: Tensor, groups: Groups) -> Tensor:
        context.groups = groups
        return table.index_select(0, groups.owner)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        return _OrderedSum.apply(gradients[0], context.groups), None


class Groups:
    """Segment operations over rows that each have an owner, as edges have atoms."""

    def __init__(self, owner: Tensor, count: int) -> None:
        self.owner = owner  # (rows,)
        self.count = count

    @cached_property
    def sizes(self) -> Tensor:
        """The number of rows that each owner has."""
        owner = self.owner
        if owner.is_cuda:  # where `bincount` makes the host wait
            return owner.new_zeros(self.count).scatter_add_(0, owner, torch.ones_like(owner))
        return torch.bincount(owner, minlength=self.count)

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
        if flat.is_cuda:
            total = _OrderedSum.apply(flat, self)
        else:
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


def to_host(*tensors: Tensor) -> list[Tensor]:
    """Return tensors of one dtype on the CPU. A single copy makes the host wait only once."""
    if tensors[0].is_cpu:
        return list(tensors)
    joined = torch.cat([tensor.flatten() for tensor in tensors]).cpu()
    parts = joined.split([tensor.numel() for tensor in tensors])
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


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
        positions = np.concatenate([geometry.positions for geometry in geometries], dtype=float)
        centres = np.stack([np.bincount(molecule, axis) / sizes for axis in positions.T], axis=1)
        positions -= np.repeat(centres, sizes, axis=0)
        first, size = (np.cumsum(sizes) - sizes)[molecule], sizes[molecule]
        indices = torch.from_numpy(np.stack([numbers, molecule, first, size]).astype(np.int64))
        self.numbers, owner, self._first, self._size = indices.to(device)  # (N,) each
        self.positions = torch.from_numpy(positions).to(dtype, copy=True).to(device)  # (N, 3)
        self.molecules = Groups(owner, len(sizes))
        self.molecules.width = int(sizes.max())  # known without asking the device
        self._columns = torch.arange(self.molecules.width, device=device)
        self._place = torch.arange(len(numbers), device=device) - self._first  # in its molecule

    def __len__(self) -> int:
        return len(self.numbers)

    def forces_from(self, energy: Tensor) -> Tensor:
        """Return the forces (N, 3) of an energy that autograd has followed from `positions`."""
        # A GPU's own thread would number autograd's nodes apart, and the numbers order the sums.
        with torch.autograd.set_multithreading_enabled(False):
            return -torch.autograd.grad(energy, self.positions, create_graph=self.learning)[0]

    def closest(self) -> Tensor:
        """Return each atom's distance (N,) to the nearest other atom of its molecule."""
        own = self._columns == self._place[:, None]
        return self._distances.masked_fill(own, torch.inf).amin(1)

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
