"""eSCN: Passaro and Zitnick, ICML 2023, with nablaDFT's tensor names.

Each atom carries C functions on the sphere, x (N, D, C). `spherical` explains D, R and the frames.
"""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import silu

from optbench.engines.neural.bases import EvenGaussians
from optbench.engines.neural.graph import Batch, take
from optbench.engines.neural.layers import MLP
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.spherical import (
    EdgeFrames,
    Harmonics,
    SphereGrid,
    join,
    sample_harmonics,
    times_i,
)
from optbench.engines.neural.weights import Weights, WeightsMismatch


def _grid(weights: Weights, lmax: int, mmax: int, columns: list[int]) -> SphereGrid:
    """Return the grid that training used for these coefficients. Checkpoints lack the grid."""
    y, areas = sample_harmonics(lmax, 2 * lmax + 2, 2 * mmax + (3 if mmax == lmax else 1))
    return SphereGrid(
        weights.constant(y[:, columns]), weights.constant((y * areas)[:, columns].T.copy())
    )


class SO2Convolution:
    """The SO(2) convolution of one order m, through a bottleneck that the edge's features scale.

    It is a complex linear map, unless m is 0.
    """

    def __init__(self, weights: Weights, m: int, width: int) -> None:
        parts = ["r", "i"] if m else ["m0"]
        layer = weights / "so2_conv" / (m - 1) if m else weights
        self.down = [layer.linear(f"fc1_{part}", width, "hidden", bias=False) for part in parts]
        self.up = [layer.linear(f"fc2_{part}", "hidden", width, bias=False) for part in parts]
        scales = len(parts) * weights.sizes["hidden"]
        self.scale = layer.linear("fc1_dist" if m else "fc1_dist0", "edge", scales)

    def __call__(self, x: Tensor, edge: Tensor, total: Tensor) -> None:
        """Add the result for x (E, 1 or 2, l C) and edge (E, edge) to `total`, shaped as x."""
        scales = silu(self.scale(edge))[:, None].chunk(len(self.down), dim=2)
        for imaginary, scale in enumerate(scales):
            hidden = self.down[imaginary](x).mul_(scale)
            hidden = times_i(hidden) if imaginary else hidden
            total.flatten(0, 1).addmm_(hidden.flatten(0, 1), self.up[imaginary].matrix)


class SO2Message:
    """Rotate both ends into the edge's frame, convolve, apply SiLU on the sphere, rotate back."""

    def __init__(self, weights: Weights, harmonics: Harmonics, grid: SphereGrid) -> None:
        edge = weights / "edge_block"
        edge.skip(r"distance_expansion\.offset")  # the network's own, under another name
        self.distance = edge.linear("fc1_dist", "radial", "edge")
        self.source = edge.tensor("source_embedding.weight", "elements", "edge")
        self.target = edge.tensor("target_embedding.weight", "elements", "edge")
        self.edge = edge.linear("fc1_edge_attr", "edge", "edge")
        widths = [count * weights.sizes["channels"] for count in harmonics.per_order]
        self.ends = [
            [SO2Convolution(weights / f"so2_block_{end}", *order) for order in enumerate(widths)]
            for end in ("source", "target")
        ]
        self.grid = grid

    def __call__(self, x: Tensor, numbers: Tensor, basis: Tensor, frames: EdgeFrames) -> Tensor:
        """x (N, D, C), numbers (N,), basis (E, radial) -> (N, D, C)"""
        ends = frames.edges.source, frames.edges.target
        elements = self.source[numbers[ends[0]]] + self.target[numbers[ends[1]]]
        edge = silu(self.edge(silu(self.distance(basis) + elements)))
        totals: list[Tensor] = []
        for atoms, convolutions in zip(ends, self.ends, strict=True):
            orders = frames.rotate_in(take(x, atoms))
            totals = totals or [torch.zeros_like(order) for order in orders]
            for convolve, order, total in zip(convolutions, orders, totals, strict=True):
                convolve(order, edge, total)
        on_sphere = silu(self.grid.values(join(totals, x.shape[2])), inplace=True)
        return frames.rotate_back_and_sum(self.grid.coefficients(on_sphere))


class Aggregation:
    """A network applied at each point of the sphere to an atom and its summed messages."""

    def __init__(self, weights: Weights, grid: SphereGrid) -> None:
        channels = weights.sizes["channels"]
        self.first = weights.linear("fc1_sphere", 2 * channels, channels, bias=False)
        self.second = weights.linear("fc2_sphere", channels, channels, bias=False)
        self.third = weights.linear("fc3_sphere", channels, channels, bias=False)
        self.grid = grid

    def __call__(self, x: Tensor, messages: Tensor) -> Tensor:
        # The outer layers are linear, so they can act on the coefficients, which are fewer.
        on_sphere = self.grid.values(self.first(torch.cat([x, messages], dim=2)))
        return self.third(self.grid.coefficients(silu(self.second(silu(on_sphere)))))


class ESCN(Network):
    """Layers of messages, then the energy and direct forces as integrals over the sphere."""

    name = "eSCN"
    signature = "layer_blocks.0.fc1_sphere.weight"
    defaults: ClassVar[Settings] = {"max_neighbors": 40, "basis_width_scalar": 1.0}
    scale = 0.001

    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.settings, self.sizes = settings, weights.sizes
        self.embedding = weights.tensor("sphere_embedding.weight", "elements", "channels")
        self.max_atomic_number = len(self.embedding) - 1
        self.basis = EvenGaussians(weights / "distance_expansion", settings["basis_width_scalar"])
        self.points = weights.fixed("sphere_points", "points", 3)
        self.sampling = weights.fixed("sphharm_weights.0", "points", "coefficients")
        lmax = math.isqrt(self.sizes["coefficients"]) - 1
        mmax = len(weights.each("layer_blocks.0.message_block.so2_block_source.so2_conv"))
        self.harmonics = Harmonics(weights, lmax, mmax)
        if self.harmonics.count != self.sizes["coefficients"]:
            raise WeightsMismatch("its number of spherical harmonics is not a square")
        edge_grid = _grid(weights, lmax, mmax, self.harmonics.kept)
        atom_grid = _grid(weights, lmax, lmax, list(range(self.harmonics.count)))
        self.layers = [
            (SO2Message(w / "message_block", self.harmonics, edge_grid), Aggregation(w, atom_grid))
            for w in weights.each("layer_blocks", 1)
        ]
        self.energy, self.force = (
            MLP(
                head.linear("fc1", "channels", "channels"),
                head.linear("fc2", "channels", "channels"),
                head.linear("fc3", "channels", 1, bias=False),
            )
            for head in (weights / "energy_block", weights / "force_block")
        )

    def predict(self, batch: Batch, forces: bool) -> tuple[Tensor, Tensor | None]:
        mask = batch.within(self.basis.end, first=self.settings["max_neighbors"])
        parts = [(self.basis(f.edges.lengths), f) for f in self.harmonics.frames(batch, mask)]
        x = self.embedding.new_zeros(len(batch), self.harmonics.count, self.sizes["channels"])
        x[:, 0] = self.embedding[batch.numbers]
        for depth, (message, aggregate) in enumerate(self.layers):
            messages = torch.stack([message(x, batch.numbers, *part) for part in parts]).sum(0)
            x = x + aggregate(x, messages) if depth else aggregate(x, messages)
        samples = self.sampling @ x  # (N, points, C)
        energies = batch.molecules.sum(self.energy(samples).mean((1, 2)))
        return energies, (self.force(samples) * self.points).mean(1)

    def peak_floats(self, atoms: int) -> int:
        count, channels = self.harmonics.count, self.sizes["channels"]
        per_edge = count * (5 * channels + 2 * count) + self.sizes["radial"]
        degree = min(atoms, self.settings["max_neighbors"] + 1)
        return atoms * (degree * per_edge + 20 * count * channels)
