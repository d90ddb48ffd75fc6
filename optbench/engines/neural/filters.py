"""What schnetpack's SchNet and PaiNN have in common, and PaiNN-OC with them."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Literal

import torch
from torch import Tensor

from optbench.engines.neural.bases import cosine_envelope, gaussians
from optbench.engines.neural.graph import Edges
from optbench.engines.neural.layers import Perceptron
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.weights import Misfit, Size, Weights


class RadialBasis:
    """Gaussians, or the Bessel functions sin(f d) / d, and the cosine cutoff."""

    def __init__(self, weights: Weights) -> None:
        self.cutoff = weights.number("cutoff_fn.cutoff")
        if self.cutoff <= 0:
            raise Misfit(f"its cutoff is {self.cutoff:g} Å")
        self.expand: Callable[[Tensor], Tensor]
        if weights.has("radial_basis.freqs"):
            frequencies = weights.tensor("radial_basis.freqs", "radial")
            self.expand = lambda d: torch.sin(d[:, None] * frequencies) / d[:, None]
        else:
            centres = weights.tensor("radial_basis.offsets", "radial")
            widths = weights.tensor("radial_basis.widths", "radial")
            self.expand = lambda d: gaussians(d, centres, widths)

    def __call__(self, distances: Tensor) -> tuple[Tensor, Tensor]:
        """(pairs,) -> the basis (pairs, radial) and the envelope (pairs, 1)"""
        return self.expand(distances), cosine_envelope(distances / self.cutoff)[:, None]


class Schnetpack(Network):
    """The parts that schnetpack puts around any representation."""

    def __init__(self, weights: Weights, settings: Settings) -> None:
        body, outnet = weights / "representation", weights / "output_modules.0"
        self.embedding = body.tensor("embedding.weight", "elements", "features")
        self.heaviest = len(self.embedding) - 1
        self.basis = RadialBasis(body)
        depth = len(outnet.each("outnet", at_least=1))
        sizes: list[Size] = ["features", *(f"hidden {n}" for n in range(1, depth)), 1]
        self.output = Perceptron(
            *(outnet.linear(f"outnet.{n}", sizes[n], sizes[n + 1]) for n in range(depth))
        )
        # The energy per atom that training took off the labels. A bare network has none.
        means = [f"postprocessors.{index}.mean" for index in range(4)]
        weights.skip(r"postprocessors\.\d+\.atomref")
        self.shift_per_atom = math.fsum(weights.number(name) for name in means if weights.has(name))


class OnEdges:
    """Room for features on both directions of P pairs, and the views of it that are used often."""

    def __init__(self, pairs: int, like: Tensor) -> None:
        self.values = like.new_empty(2, pairs, *like.shape[1:])  # (2, P, components, F)
        self.rows = self.values.flatten(2).flatten(0, 1)  # (2 P, components F)
        self.slices = [part for way in self.values for part in way.split(1, dim=1)]  # (P, 1, F)


class Pairs:
    """The continuous-filter convolution y_i = Σ_j W_ij ∘ x_j, and its derivatives.

    As W_ij = W_ji, filters are (P, 1, F) for P pairs, and the convolution is its own transpose.
    Features on atoms are (N, components, F). Their copies on the edges are most of the cost, so
    that memory is reused and stays in cache.
    """

    def __init__(self, pairs: Edges) -> None:
        self._edges, self._count = pairs.both_ways(), len(pairs)
        self._rooms: dict[tuple[str, torch.Size], OnEdges] = {}

    def room(self, name: str, x: Tensor) -> OnEdges:
        """Return room for x on every edge. The next call with this name and shape gets it too."""
        key = name, x.shape
        if key not in self._rooms:
            self._rooms[key] = OnEdges(self._count, x)
        return self._rooms[key]

    def at(self, end: Literal["source", "target"], x: Tensor) -> OnEdges:
        """Give each edge the features of one of its ends, in the room of that name."""
        room = self.room(end, x)
        torch.index_select(x.flatten(1), 0, getattr(self._edges, end), out=room.rows)
        return room

    def filter(self, filters: Tensor, x: OnEdges) -> OnEdges:
        """Multiply by W, in place."""
        x.values.mul_(filters)
        return x

    def sum(self, messages: OnEdges) -> Tensor:
        """Add up what the edges bring to their targets."""
        rows, atoms = messages.rows, self._edges.into.count
        total = rows.new_zeros(atoms, rows.shape[1]).index_add_(0, self._edges.target, rows)
        return total.view(atoms, *messages.values.shape[2:])

    def by_filter(self, returned: OnEdges, sent: OnEdges) -> Tensor:
        """Return dE/dW, given dE/dy at each edge's source and x at its target."""
        first, *rest = zip(returned.slices, sent.slices, strict=True)
        total = torch.mul(*first)
        for factors in rest:
            total.addcmul_(*factors)
        return total
