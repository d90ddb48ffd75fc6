"""The parts that SchNet and PaiNN share: schnetpack's basis and output, and the convolution."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from optbench.engines.neural.bases import cosine_envelope, gaussians
from optbench.engines.neural.graph import Edges, take
from optbench.engines.neural.layers import MLP
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.weights import Size, Weights, WeightsMismatch

End = Literal["source", "target"]


class RadialBasis:
    """Gaussians, or the Bessel functions sin(f d) / d, and the cosine cutoff."""

    def __init__(self, weights: Weights) -> None:
        self.cutoff = weights.number("cutoff_fn.cutoff")
        if self.cutoff <= 0:
            raise WeightsMismatch(f"its cutoff is {self.cutoff:g} Å")
        self.expand: Callable[[Tensor], Tensor]
        if weights.has("radial_basis.freqs"):
            frequencies = weights.fixed("radial_basis.freqs", "radial")
            self.expand = lambda d: torch.sin(d[:, None] * frequencies) / d[:, None]
        else:
            centres = weights.fixed("radial_basis.offsets", "radial")
            widths = weights.fixed("radial_basis.widths", "radial")
            self.expand = lambda d: gaussians(d, centres, widths)

    def __call__(self, distances: Tensor) -> tuple[Tensor, Tensor]:
        """Map distances (pairs,) to the basis (pairs, radial) and the envelope (pairs, 1)."""
        return self.expand(distances), cosine_envelope(distances / self.cutoff)[:, None]


class SchnetpackNetwork(Network):
    """The embedding, radial basis and output layers that all of schnetpack's networks have."""

    def __init__(self, weights: Weights, settings: Settings) -> None:
        body, outnet = weights / "representation", weights / "output_modules.0"
        self.embedding = body.tensor("embedding.weight", "elements", "features")
        self.max_atomic_number = len(self.embedding) - 1
        self.basis = RadialBasis(body)
        depth = len(outnet.each("outnet", at_least=1))
        sizes: list[Size] = ["features", *(f"hidden {n}" for n in range(1, depth)), 1]
        self.output = MLP(
            *(outnet.linear(f"outnet.{n}", sizes[n], sizes[n + 1]) for n in range(depth))
        )
        # The energy per atom that training took off the labels. A bare network has none.
        means = [f"postprocessors.{index}.mean" for index in range(4)]
        weights.skip(r"postprocessors\.\d+\.atomref")
        self.shift_per_atom = math.fsum(weights.number(name) for name in means if weights.has(name))


class EdgeFeatures:
    """Features on both directed edges of P pairs of atoms, with cached views of them."""

    def __init__(self, values: Tensor) -> None:
        self.values = values  # (2, P, components, F)

    @cached_property
    def rows(self) -> Tensor:
        """A view (2 P, components × F) with one row for each edge."""
        return self.values.flatten(2).flatten(0, 1)

    @cached_property
    def slices(self) -> list[Tensor]:
        """A view (P, 1, F) for each direction and component."""
        return [part for way in self.values for part in way.split(1, dim=1)]


class PairConvolution:
    """The continuous-filter convolution y_i = Σ_j W_ij ∘ x_j, and its derivatives.

    As W_ij = W_ji, filters are (P, 1, F) for P pairs, and the convolution is its own transpose.
    Features on atoms are (N, components, F). Their copies on the edges are most of the cost, so
    they go in reused buffers, which stay in cache. With `learning`, nothing is reused, since
    autograd needs each copy.
    """

    def __init__(self, pairs: Edges, learning: bool) -> None:
        self._edges, self._count, self._learning = pairs.both_ways(), len(pairs), learning
        self._buffers: dict[tuple[str, torch.Size], EdgeFeatures] = {}

    def _buffer(self, name: str, x: Tensor) -> EdgeFeatures:
        """Return a buffer for x on every edge. Calls with this name and shape share it."""
        key = name, x.shape
        if key not in self._buffers:
            self._buffers[key] = EdgeFeatures(x.new_empty(2, self._count, *x.shape[1:]))
        return self._buffers[key]

    def at(self, end: End, x: Tensor) -> EdgeFeatures:
        """Gather x from one end of each edge, into the buffer named after that end."""
        if self._learning:
            return EdgeFeatures(take(x, getattr(self._edges, end)).unflatten(0, (2, self._count)))
        buffer = self._buffer(end, x)
        torch.index_select(x.flatten(1), 0, getattr(self._edges, end), out=buffer.rows)
        return buffer

    def product(self, first: Tensor, second: Tensor, end: End, x: Tensor) -> EdgeFeatures:
        """Multiply two tensors on the edges, into the buffer that `at(end, x)` uses."""
        if self._learning:
            return EdgeFeatures(first * second)
        buffer = self._buffer(end, x)
        torch.mul(first, second, out=buffer.values)
        return buffer

    def scratch(self, end: End, x: Tensor) -> Tensor | None:
        """Return half of the buffer of `at(end, x)`, as the `out` of a product on the pairs."""
        return None if self._learning else self._buffer(end, x).values[0]

    def filter(self, filters: Tensor, x: EdgeFeatures) -> EdgeFeatures:
        """Multiply x by the filters W, in place unless the network is learning."""
        if self._learning:
            return EdgeFeatures(x.values * filters)
        x.values.mul_(filters)
        return x

    def sum(self, messages: EdgeFeatures) -> Tensor:
        """Sum the messages at their target atoms, giving (N, components, F)."""
        into = self._edges.into
        return into.sum(messages.rows).view(into.count, *messages.values.shape[2:])

    def filter_gradient(self, returned: EdgeFeatures, sent: EdgeFeatures) -> Tensor:
        """Return dE/dW, given dE/dy at each edge's source and x at its target."""
        if self._learning:  # autograd is slow to put slices together again
            return (returned.values * sent.values).sum(0).sum(1, keepdim=True)
        first, *rest = zip(returned.slices, sent.slices, strict=True)
        total = torch.mul(*first)
        for factors in rest:
            total.addcmul_(*factors)
        return total
