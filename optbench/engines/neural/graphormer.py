"""Graphormer3D: Shi et al., 2022, with nablaDFT's tensor names.

A transformer over atoms, whose attention is biased by distance. Shapes use M molecules padded to
W atoms, C channels and H heads.
"""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import gelu, scaled_dot_product_attention

from optbench.engines.neural.bases import gaussians
from optbench.engines.neural.graph import Batch
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.weights import Size, Weights, WeightsMismatch

_TAG = 1  # the tags told a catalyst's surface from its adsorbate; molecules have only this one
_PI = 3.14159  # as in training
_EPSILON = 1e-5


class GeluMLP:
    """Two linear layers with GELU between them."""

    def __init__(
        self, weights: Weights, stem: str, inputs: Size, hidden: Size, outputs: Size
    ) -> None:
        self.first = weights.linear(f"{stem}1", inputs, hidden)
        self.second = weights.linear(f"{stem}2", hidden, outputs)

    def __call__(self, x: Tensor) -> Tensor:
        return self.second(gelu(self.first(x)))


def _by_head(x: Tensor, heads: int) -> Tensor:
    """(M, W, C) -> (M, H, W, C / H)"""
    return x.unflatten(2, (heads, -1)).transpose(1, 2)


class EncoderLayer:
    """Self-attention and a feed-forward network, each after a layer norm."""

    def __init__(self, weights: Weights) -> None:
        self.attention_norm = weights.layer_norm("self_attn_layer_norm", "channels")
        self.project = weights.linear(
            "self_attn.in_proj", "channels", 3 * weights.sizes["channels"]
        )
        self.combine = weights.linear("self_attn.out_proj", "channels", "channels")
        self.feed_norm = weights.layer_norm("final_layer_norm", "channels")
        self.feed = GeluMLP(weights, "fc", "channels", "hidden", "channels")

    def __call__(self, x: Tensor, bias: Tensor) -> Tensor:
        """x (M, W, C), bias (M, H, W, W) -> the new x"""
        q, k, v = _by_head(self.project(self.attention_norm(x)), 3 * bias.shape[1]).chunk(3, dim=1)
        x = x + self.combine(scaled_dot_product_attention(q, k, v, bias).transpose(1, 2).flatten(2))
        return x + self.feed(self.feed_norm(x))


class ForceHead:
    """Attention whose weights point along the pairs. Each axis has its own output layer."""

    def __init__(self, weights: Weights) -> None:
        self.project = [weights.linear(f"{part}_proj", "channels", "channels") for part in "qkv"]
        self.axes = [weights.linear(f"force_proj{n}", "channels", 1) for n in (1, 2, 3)]

    def __call__(self, x: Tensor, bias: Tensor, directions: Tensor) -> Tensor:
        """directions (M, W, W, 3) -> forces (M, W, 3)"""
        q, k, v = (_by_head(layer(x), bias.shape[1]) for layer in self.project)
        attention = (q @ k.mT / math.sqrt(q.shape[3]) + bias).softmax(3)
        components = [
            layer((attention * along[:, None] @ v).transpose(1, 2).flatten(2))
            for layer, along in zip(self.axes, directions.unbind(3), strict=True)
        ]
        return torch.cat(components, dim=2)


class Graphormer3D(Network):
    """A transformer whose layers run `blocks` times over. Its forces are not equivariant."""

    name = "Graphormer3D"
    signature = "gbf.means.weight"
    defaults: ClassVar[Settings] = {"blocks": 4}

    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.sizes = weights.sizes
        embedding = weights.tensor("atom_encoder.weight", "elements", "channels")
        self.embedding = embedding + weights.tensor("tag_encoder.weight", 3, "channels")[_TAG]
        kinds = len(embedding)
        self.max_atomic_number = kinds - 1
        self.stretch = weights.tensor("gbf.mul.weight", kinds**2, 1).view(kinds, kinds)
        self.offset = weights.tensor("gbf.bias.weight", kinds**2, 1).view(kinds, kinds)
        self.centres = weights.tensor("gbf.means.weight", 1, "kernels")[0]
        self.widths = weights.tensor("gbf.stds.weight", 1, "kernels")[0].abs() + _EPSILON
        self.centrality = weights.linear("edge_proj", "kernels", "channels")
        self.bias = GeluMLP(weights / "bias_proj", "layer", "kernels", "kernels", "heads")
        if self.sizes["channels"] % self.sizes["heads"]:
            raise WeightsMismatch("its channels do not divide among its attention heads")
        self.layers = [EncoderLayer(layer) for layer in weights.each("layers", 1)]
        self.blocks = settings["blocks"]
        self.norm = weights.layer_norm("final_ln", "channels")
        self.energy = GeluMLP(weights / "energy_proj", "layer", "channels", "channels", 1)
        self.scale = float(weights.fixed_on_cpu("energy_agg_factor.weight", 3, 1)[_TAG])
        self.force_head = ForceHead(weights / "node_proj")

    def predict(self, batch: Batch, forces: bool) -> tuple[Tensor, Tensor | None]:
        molecules = batch.molecules
        numbers, positions = molecules.pad(batch.numbers), molecules.pad(batch.positions)
        absent = (numbers == 0)[:, None, :, None]
        vectors = positions[:, None] - positions[:, :, None]  # (M, W, W, 3), from query to key
        distances = vectors.norm(dim=3)
        kind = numbers[:, :, None], numbers[:, None]
        basis = gaussians(
            self.stretch[kind] * distances + self.offset[kind], self.centres, self.widths
        )
        basis = (basis / (math.sqrt(2 * _PI) * self.widths)).masked_fill_(absent, 0)
        bias = self.bias(basis).masked_fill_(absent, -torch.inf).permute(0, 3, 1, 2).contiguous()

        x = self.embedding[numbers] + self.centrality(basis.sum(2))
        for _ in range(self.blocks):
            for layer in self.layers:
                x = layer(x, bias)
        x = self.norm(x)
        energies = molecules.sum(self.energy(molecules.unpad(x))[:, 0])
        if not forces:
            return energies, None
        directions = vectors / (distances[..., None] + _EPSILON)
        return energies, molecules.unpad(self.force_head(x, bias, directions))

    def peak_floats(self, atoms: int) -> int:
        per_pair = 4 * (self.sizes["kernels"] + self.sizes["heads"])
        return atoms * (atoms * per_pair + 8 * self.sizes["channels"] + 2 * self.sizes["hidden"])
