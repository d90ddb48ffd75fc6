"""EquiformerV2: Liao et al., ICLR 2024, with nablaDFT's tensor names.

Each atom carries C functions on the sphere, x (N, D, C). `spherical` explains D, R and the frames.
"""

from __future__ import annotations

import math
from typing import ClassVar

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import silu

from optbench.engines.neural.bases import EvenGaussians
from optbench.engines.neural.graph import Batch, Edges, take
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.spherical import EdgeFrames, Harmonics, SphereGrid, join
from optbench.engines.neural.weights import Size, Weights, WeightsMismatch

_LEAK = 0.2
#: The distances of some edges as Gaussians (E, radial), and their frames.
Part = tuple[Tensor, EdgeFrames]


class HarmonicsWithGrids(Harmonics):
    """The harmonics, with the grids that the checkpoint stores."""

    def __init__(self, weights: Weights, lmax: int, mmax: int) -> None:
        super().__init__(weights, lmax, mmax)
        self.atom_grid = self._grid(weights, lmax, self.count)
        by_degree = self.atom_grid if mmax == lmax else self._grid(weights, mmax, len(self.kept))
        by_order = weights.constant(np.argsort(np.argsort(self.kept)), torch.int64)
        self.edge_grid = SphereGrid(by_degree.to_grid[:, by_order], by_degree.from_grid[by_order])
        # After rotating back, each degree is rescaled to make up for the orders that were dropped.
        lost = [max(1, (2 * n + 1) / (2 * mmax + 1)) for n in self.degrees]
        self.rescale = weights.constant(lost).sqrt()[:, None]
        weights.skip(r"(.*\.)?(SO3_grid\..*|(mapping|mappingReduced)\.\w+|expand_index)")

    def _grid(self, weights: Weights, mmax: int, coefficients: int) -> SphereGrid:
        shape = "latitudes", f"longitudes of order {mmax}", coefficients
        to_grid, from_grid = (
            weights.fixed(f"SO3_grid.{self.lmax}.{mmax}.{way}_grid_mat", *shape).flatten(0, 1)
            for way in ("to", "from")
        )
        return SphereGrid(to_grid, from_grid.T.contiguous())


class SeparableNorm:
    """Layer norm for the scalars. All higher degrees share one root mean square."""

    def __init__(self, weights: Weights) -> None:
        self.scalars = weights.layer_norm("norm_l0", "channels")
        gains = weights.tensor("affine_weight", "degrees", "channels")
        count = (len(gains) + 1) ** 2
        self.balance = weights.fixed("balance_degree_weight", count - 1, 1)
        rows = [math.isqrt(index) - 1 for index in range(1, count)]
        self.gains = gains[weights.constant(rows, torch.int64)]

    def __call__(self, x: Tensor) -> Tensor:
        power = (x[:, 1:].square().mean(2) @ self.balance)[:, None]
        higher = x[:, 1:] * self.gains * (power + 1e-5).rsqrt()
        return torch.cat([self.scalars(x[:, :1]), higher], dim=1)


class DegreeLinear:
    """One matrix for each degree, and a bias for the scalars."""

    def __init__(self, weights: Weights, inputs: Size, outputs: Size) -> None:
        self.matrices = weights.tensor("weight", weights.sizes["degrees"] + 1, outputs, inputs).mT
        self.bias = weights.tensor("bias", outputs)

    def __call__(self, x: Tensor) -> Tensor:
        blocks = [x[:, n**2 : (n + 1) ** 2] @ matrix for n, matrix in enumerate(self.matrices)]
        return torch.cat([blocks[0] + self.bias, *blocks[1:]], dim=1)


class RadialFunction:
    """An MLP from an edge's distance and its two elements to weights (E, outputs)."""

    def __init__(self, weights: Weights, net: Weights, outputs: int) -> None:
        source = weights.tensor("source_embedding.weight", "elements", "edge")
        target = weights.tensor("target_embedding.weight", "elements", "edge")
        inputs = [weights.sizes[size] for size in ("radial", "edge", "edge")]
        first = net.linear("0", sum(inputs), "edge")
        self.distance, of_source, of_target = first.matrix.split(inputs)
        self.source, self.target = source @ of_source + first.bias, target @ of_target
        self.norms = net.layer_norm("1", "edge"), net.layer_norm("4", "edge")
        self.layers = net.linear("3", "edge", "edge"), net.linear("6", "edge", outputs)

    def __call__(self, basis: Tensor, numbers: Tensor, edges: Edges) -> Tensor:
        x = self.source[numbers[edges.source]] + self.target[numbers[edges.target]]
        x = x.addmm_(basis, self.distance)
        for norm, layer in zip(self.norms, self.layers, strict=True):
            x = layer(silu(norm(x)))
        return x


class SO2Linear:
    """A real matrix for order 0, which also gives `extra` scalars, and complex ones above it."""

    def __init__(
        self,
        weights: Weights,
        sphere: HarmonicsWithGrids,
        inputs: int,
        outputs: int,
        extra: int = 0,
    ) -> None:
        count, *counts = sphere.per_order
        self.zero = weights.linear("fc_m0", count * inputs, extra + count * outputs)
        self.higher = [
            weights.linear(f"so2_m_conv.{index}.fc", n * inputs, 2 * n * outputs, bias=False)
            for index, n in enumerate(counts)
        ]
        self.outputs, self.extra = outputs, extra

    def __call__(self, orders: list[Tensor]) -> tuple[Tensor, Tensor]:
        """(E, 1 or 2, l C) for each order -> (E, R, outputs), and (E, extra)"""
        zero = self.zero(orders[0][:, 0])
        results = [zero[:, self.extra :]]
        for layer, x in zip(self.higher, orders[1:], strict=True):
            real, imaginary = layer(x.contiguous()).chunk(2, dim=2)
            results += [real[:, 0] - imaginary[:, 1], real[:, 1] + imaginary[:, 0]]
        return join(results, self.outputs), zero[:, : self.extra]


class Attention:
    """Equivariant graph attention, with the separable S² activation."""

    def __init__(self, weights: Weights, sphere: HarmonicsWithGrids, outputs: Size) -> None:
        self.sphere = sphere
        self.score = weights.tensor("alpha_dot", "heads", "alpha")
        self.score_norm = weights.layer_norm("alpha_norm", "alpha")
        self.project = DegreeLinear(weights / "proj", "values", outputs)
        sizes, scores = weights.sizes, self.score.numel()
        if sizes["values"] % sizes["heads"]:
            raise WeightsMismatch("its values do not divide among its attention heads")
        ends = 2 * sizes["channels"]
        self.widths = [count * ends for count in sphere.per_order]
        self.radial = RadialFunction(weights, weights / "so2_conv_1.rad_func.net", sum(self.widths))
        hidden = weights.length("so2_conv_2.fc_m0.weight", "attention") // sphere.per_order[0]
        self.first = SO2Linear(weights / "so2_conv_1", sphere, ends, hidden, scores + hidden)
        self.second = SO2Linear(weights / "so2_conv_2", sphere, hidden, sizes["values"])

    def __call__(self, x: Tensor, numbers: Tensor, parts: list[Part]) -> Tensor:
        summed = torch.stack([self._messages(x, numbers, *part) for part in parts]).sum(0)
        return self.project(summed * self.sphere.rescale)

    def _messages(self, x: Tensor, numbers: Tensor, basis: Tensor, frames: EdgeFrames) -> Tensor:
        edges, grid = frames.edges, self.sphere.edge_grid
        orders = frames.rotate_in(torch.cat([take(x, edges.source), take(x, edges.target)], dim=2))
        radial = self.radial(basis, numbers, edges)[:, None].split(self.widths, dim=2)
        hidden, extra = self.first([o.mul_(r) for o, r in zip(orders, radial, strict=True)])
        features, scalars = extra.tensor_split([self.score.numel()], dim=1)

        hidden = grid.coefficients(silu(grid.values(hidden), inplace=True))
        hidden[:, 0] = silu(scalars)
        values, _ = self.second(frames.by_order(hidden))
        attention = self._attention(features, edges)[:, None, :, None]
        return frames.rotate_back_and_sum(
            values.unflatten(2, (len(self.score), -1)).mul_(attention).flatten(2)
        )

    def _attention(self, features: Tensor, edges: Edges) -> Tensor:
        """(E, heads alpha) -> weights (E, heads) that sum to 1 over each atom's edges"""
        x = self.score_norm(features.unflatten(1, self.score.shape))
        scores = (torch.lerp(x, silu(x), 1 - _LEAK) * self.score).sum(2)  # a smooth leaky ReLU
        return edges.into.unpad(edges.into.pad(scores, -torch.inf).softmax(1))


class S2FeedForward:
    """A feed-forward network at each grid point of the sphere, and another for the scalars."""

    def __init__(self, weights: Weights, sphere: HarmonicsWithGrids, outputs: Size) -> None:
        self.first = DegreeLinear(weights / "so3_linear_1", "channels", "hidden")
        self.scalars = weights.linear("scalar_mlp.0", "channels", "hidden")
        self.pointwise = [
            weights.linear(f"grid_mlp.{n}", "hidden", "hidden", bias=False) for n in (0, 2, 4)
        ]
        self.second = DegreeLinear(weights / "so3_linear_2", "hidden", outputs)
        self.grid = sphere.atom_grid

    def __call__(self, x: Tensor) -> Tensor:
        # The outer layers are linear, so they can act on the coefficients, which are fewer.
        before, middle, after = self.pointwise
        on_sphere = silu(middle(silu(self.grid.values(before(self.first(x))))))
        hidden = after(self.grid.coefficients(on_sphere))
        hidden[:, 0] = silu(self.scalars(x[:, 0]))
        return self.second(hidden)


class TransformerBlock:
    """Attention and a feed-forward network, each after a norm."""

    def __init__(self, weights: Weights, sphere: HarmonicsWithGrids) -> None:
        self.norms = SeparableNorm(weights / "norm_1"), SeparableNorm(weights / "norm_2")
        self.attend = Attention(weights / "ga", sphere, "channels")
        self.feed = S2FeedForward(weights / "ffn", sphere, "channels")

    def __call__(self, x: Tensor, numbers: Tensor, parts: list[Part]) -> Tensor:
        x = x + self.attend(self.norms[0](x), numbers, parts)
        return x + self.feed(self.norms[1](x))


class EquiformerV2(Network):
    """Atom and edge-degree embeddings, transformer blocks, and heads for energy and forces."""

    name = "EquiformerV2"
    signature = "blocks.0.ga.alpha_dot"
    defaults: ClassVar[Settings] = {
        "max_neighbors": 30,
        "avg_num_nodes": 39.65745326960467,
        "avg_degree": 19.16009564536883,
    }

    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.settings, self.sizes = settings, weights.sizes
        self.scale = 1 / settings["avg_num_nodes"]
        self.embedding = weights.tensor("sphere_embedding.weight", "elements", "channels")
        self.max_atomic_number = len(self.embedding) - 1
        self.basis = EvenGaussians(weights / "distance_expansion", breadth=2)
        self.norm = SeparableNorm(weights / "norm")
        lmax, mmax = self.sizes["degrees"], len(weights.each("force_block.so2_conv_1.so2_m_conv"))
        self.sphere = HarmonicsWithGrids(weights, lmax, mmax)
        degree = weights / "edge_degree_embedding"
        self.degree = RadialFunction(
            degree, degree / "rad_func.net", (lmax + 1) * self.sizes["channels"]
        )
        self.blocks = [TransformerBlock(block, self.sphere) for block in weights.each("blocks", 1)]
        self.energy = S2FeedForward(weights / "energy_block", self.sphere, 1)
        self.force = Attention(weights / "force_block", self.sphere, 1)

    def predict(self, batch: Batch, forces: bool) -> tuple[Tensor, Tensor | None]:
        numbers, shape = batch.numbers, (self.sphere.lmax + 1, self.sizes["channels"])
        mask = batch.within(self.basis.end, first=self.settings["max_neighbors"])
        parts = [(self.basis(f.edges.lengths), f) for f in self.sphere.frames(batch, mask)]
        shares = [
            f.rotate_back_and_sum(self.degree(b, numbers, f.edges).unflatten(1, shape))
            for b, f in parts
        ]
        x = torch.stack(shares).sum(0) * self.sphere.rescale / self.settings["avg_degree"]
        x[:, 0] += self.embedding[numbers]
        for block in self.blocks:
            x = block(x, numbers, parts)
        x = self.norm(x)
        energies = batch.molecules.sum(self.energy(x)[:, 0, 0])
        return energies, self.force(x, numbers, parts)[:, 1:4, 0] if forces else None

    def peak_floats(self, atoms: int) -> int:
        count, channels = self.sphere.count, self.sizes["channels"]
        per_edge = count * (7 * channels + 2 * count) + self.sizes["radial"]
        degree = min(atoms, self.settings["max_neighbors"] + 1)
        return atoms * (degree * per_edge + 20 * count * max(channels, self.sizes["hidden"]))
