"""SchNet: Schütt et al., J. Chem. Phys. 148, 241722 (2018), with schnetpack's tensor names."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import softplus

from optbench.engines.neural.filters import PairConvolution, SchnetpackNetwork
from optbench.engines.neural.graph import Batch
from optbench.engines.neural.network import GradientNetwork, Settings
from optbench.engines.neural.weights import Weights


def shifted_softplus(x: Tensor) -> Tensor:
    """Return ln(eˣ / 2 + 1 / 2)."""
    return softplus(x) - math.log(2)


class Convolution(torch.autograd.Function):
    """The continuous-filter convolution as one step for autograd."""

    @staticmethod
    def forward(context: Any, filters: Tensor, x: Tensor, pairs: PairConvolution) -> Tensor:
        context.save_for_backward(filters, x)
        context.pairs = pairs
        return pairs.sum(pairs.filter(filters, pairs.at("source", x)))

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor, Tensor, None]:
        (filters, x), pairs = context.saved_tensors, context.pairs
        returned = pairs.at("source", gradients[0])
        filter_gradient = pairs.filter_gradient(returned, pairs.at("target", x))
        return filter_gradient, pairs.sum(pairs.filter(filters, returned)), None


class InteractionBlock:
    """Atom-wise layer, continuous-filter convolution, atom-wise layers."""

    def __init__(self, weights: Weights) -> None:
        self.before = weights.linear("in2f", "features", "filters", bias=False)
        self.filter_1 = weights.linear("filter_network.0", "radial", "filters")
        self.filter_2 = weights.linear("filter_network.1", "filters", "filters")
        self.after_1 = weights.linear("f2out.0", "filters", "features")
        self.after_2 = weights.linear("f2out.1", "features", "features")

    def __call__(
        self, x: Tensor, basis: Tensor, envelope: Tensor, pairs: PairConvolution
    ) -> Tensor:
        """x (N, F), basis (pairs, radial), envelope (pairs, 1) -> the change in x"""
        filters = self.filter_2(shifted_softplus(self.filter_1(basis))) * envelope
        x = Convolution.apply(filters[:, None], self.before(x)[:, None], pairs)[:, 0]
        return self.after_2(shifted_softplus(self.after_1(x)))


class SchNet(SchnetpackNetwork, GradientNetwork):
    """Embedding, interactions, and a sum of atomic energies."""

    name = "SchNet"
    signature = "representation.interactions.0.in2f.weight"

    def __init__(self, weights: Weights, settings: Settings) -> None:
        super().__init__(weights, settings)
        layers = weights.each("representation.interactions", 1)
        self.interactions = [InteractionBlock(layer) for layer in layers]
        self.sizes = weights.sizes

    def energies(self, batch: Batch) -> Tensor:
        edges = batch.pairs(batch.within(self.basis.cutoff))
        basis, envelope = self.basis(edges.lengths)
        pairs = PairConvolution(edges, batch.learning)
        x = self.embedding[batch.numbers]
        for interaction in self.interactions:
            x = x + interaction(x, basis, envelope, pairs)
        return batch.molecules.sum(self.output(x)[:, 0])

    def peak_floats(self, atoms: int) -> int:
        per_pair = (4 * len(self.interactions) + 8) * self.sizes["filters"]
        return atoms * min(atoms, 60) // 2 * (per_pair + 6 * self.sizes["radial"])
