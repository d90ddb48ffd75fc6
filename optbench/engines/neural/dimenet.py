"""DimeNet++: Gasteiger et al., 2020, as torch_geometric 2.4 has it, with nablaDFT's output head.

Each directed edge j→i carries a message m (E, hidden), and is updated from the edges k→j.
"""

from __future__ import annotations

import functools
from typing import ClassVar

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import spherical_jn
from torch import Tensor
from torch.nn.functional import linear, normalize, silu

from optbench.engines.neural.bases import polynomial_envelope, zonal_harmonics
from optbench.engines.neural.graph import Batch, Edges, Groups, take
from optbench.engines.neural.layers import MLP
from optbench.engines.neural.network import GradientNetwork, Settings
from optbench.engines.neural.weights import Weights, WeightsMismatch

_MOST_ORDERS = 16


@functools.cache  # training builds the network anew for each pass
def _bessel_zeros(orders: int, radial: int) -> list[list[float]]:
    rows = [[np.pi * n for n in range(1, radial + orders)]]
    for order in range(1, orders):  # the zeros of one order lie between those of the last
        brackets = zip(rows[-1][:-1], rows[-1][1:], strict=True)
        rows.append([brentq(lambda x, n: spherical_jn(n, x), *b, (order,)) for b in brackets])
    return [row[:radial] for row in rows]


class SphericalBessel:
    """j_l(z_ln x), normalised on [0, 1], where z_ln is the n-th zero of j_l."""

    def __init__(self, orders: int, radial: int, weights: Weights) -> None:
        zeros = np.array(_bessel_zeros(orders, radial))
        norms = np.sqrt(2) / np.abs(spherical_jn(np.arange(1, orders + 1)[:, None], zeros))
        # The recursion below cancels badly at short distances, and Apple's GPUs have no float64.
        both = torch.from_numpy(np.array([zeros, norms]))
        on_mps = weights.device == "mps"
        self.zeros, self.norms = both if on_mps else weights.constant(both, torch.float64)

    def __call__(self, x: Tensor) -> Tensor:
        """Map distances over the cutoff (E,) to the basis (E, orders, radial)."""
        z = x.to(self.zeros.device).double()[:, None, None] * self.zeros
        lower, current, values = z.cos() / z, z.sin() / z, []
        for order in range(len(self.zeros)):
            values.append(current[:, 0])
            z = z[:, 1:]
            lower, current = current[:, 1:], (2 * order + 1) / z * current[:, 1:] - lower[:, 1:]
        return (torch.stack(values, dim=1) * self.norms).to(x.dtype).to(x.device)


class Triplets:
    """Every k→j→i with k ≠ i, as tables of the K edges out of j by the K' edges into j."""

    def __init__(self, edges: Edges, bessel: Tensor) -> None:
        self.into, self.out_of = edges.into, Groups(edges.source, edges.into.count)
        self.bessel = self.into.pad(bessel.flatten(1))  # (N, K', orders radial)
        # The angle is taken at i, between j and k. The paper takes it at j.
        i_to_j = self.out_of.pad(edges.vectors)[:, :, None]
        i_to_k = i_to_j + self.into.pad(edges.vectors)[:, None]  # (N, K, K', 3)
        distinct = self.out_of.pad(edges.target)[:, :, None] != self.into.pad(edges.source)[:, None]
        cosines = (normalize(i_to_j, dim=3) * normalize(i_to_k, dim=3)).sum(3)
        self.angular = zonal_harmonics(cosines, bessel.shape[1], where=distinct).flatten(2)

    def __call__(self, x: Tensor, matrix: Tensor) -> Tensor:
        """Sum x_kj (E, C) over k, weighted by the basis times a block-diagonal `matrix`."""
        radial = (self.bessel @ matrix).unflatten(2, (-1, x.shape[1]))  # (N, K', orders, C)
        sent = radial * self.into.pad(x)[:, :, None]
        return self.out_of.unpad(self.angular @ sent.flatten(1, 2))


class ResidualLayers:
    """Pairs of dense layers, each with a skip connection."""

    def __init__(self, layers: list[Weights]) -> None:
        self.pairs = [[w.linear(f"lin{n}", "hidden", "hidden") for n in (1, 2)] for w in layers]

    def __call__(self, m: Tensor) -> Tensor:
        for first, second in self.pairs:
            m = m + silu(second(silu(first(m))))
        return m


class InteractionBlock:
    """Directional message passing. Each basis has two linear layers, multiplied out here."""

    def __init__(self, weights: Weights) -> None:
        def embedding(name: str, inputs: str, outputs: str) -> Tensor:
            first = weights.linear(f"{name}1", inputs, "basis", bias=False)
            return weights.linear(f"{name}2", "basis", outputs, bias=False)(first.matrix)

        self.rbf = embedding("lin_rbf", "radial", "hidden")
        sbf = embedding("lin_sbf", "spherical", "narrow")
        if len(sbf) % len(self.rbf) or len(sbf) > _MOST_ORDERS * len(self.rbf):
            raise WeightsMismatch(
                f"its spherical basis is not 1 to {_MOST_ORDERS} times its radial basis"
            )
        self.sbf = torch.block_diag(*sbf.split(len(self.rbf)))  # one block for each order
        self.own = weights.linear("lin_ji", "hidden", "hidden")
        self.sent = weights.linear("lin_kj", "hidden", "hidden")
        self.down = weights.linear("lin_down", "hidden", "narrow", bias=False)
        self.up = weights.linear("lin_up", "narrow", "hidden", bias=False)
        self.before_skip = ResidualLayers(weights.each("layers_before_skip"))
        self.at_skip = weights.linear("lin", "hidden", "hidden")
        self.after_skip = ResidualLayers(weights.each("layers_after_skip"))

    def __call__(self, m: Tensor, rbf: Tensor, triplets: Triplets) -> Tensor:
        sent = silu(self.down(silu(self.sent(m)) * (rbf @ self.rbf)))
        received = triplets(sent, self.sbf)
        x = self.before_skip(silu(self.own(m)) + silu(self.up(received)))
        return self.after_skip(silu(self.at_skip(x)) + m)


class OutputBlock:
    """Sum an atom's messages into its share of the molecule's embedding: m -> (N, latent)."""

    def __init__(self, weights: Weights) -> None:
        self.rbf = weights.linear("lin_rbf", "radial", "hidden", bias=False)
        self.up = weights.linear("lin_up", "hidden", "output", bias=False)
        depth = len(weights.each("lins"))
        self.layers = MLP(
            *(weights.linear(f"lins.{n}", "output", "output") for n in range(depth)),
            weights.linear("lin", "output", "latent", bias=False),
        )

    def __call__(self, m: Tensor, rbf: Tensor, edges: Edges) -> Tensor:
        return self.layers(self.up(edges.into.sum(self.rbf(rbf) * m)))


class DimeNetPlusPlus(GradientNetwork):
    """DimeNet++, with a head after the sum over atoms. Forces are its raw output's gradient."""

    name = "DimeNet++"
    signature = "net.interaction_blocks.0.lin_sbf1.weight"
    defaults: ClassVar[Settings] = {
        "cutoff": 5.0,
        "max_neighbors": 32,
        "envelope_exponent": 5,
        "energy_scale": 0.870582896669776,
        "energy_shift": -7.349405628928332,
    }

    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.settings, self.sizes = settings, weights.sizes
        self.scale, self.shift = settings["energy_scale"], settings["energy_shift"]
        body = weights / "net"
        self.frequencies = body.tensor("rbf.freq", "radial")
        self.embedding = body.tensor("emb.emb.weight", "elements", "hidden")
        self.max_atomic_number = len(self.embedding) - 1
        self.embed_distance = body.linear("emb.lin_rbf", "radial", "hidden")
        self.embed_edge = body.linear("emb.lin", 3 * self.sizes["hidden"], "hidden")
        self.interactions = [
            InteractionBlock(block) for block in body.each("interaction_blocks", 1)
        ]
        self.outputs = [
            OutputBlock(body / "output_blocks" / n) for n in range(len(self.interactions) + 1)
        ]
        widths = ("latent", "head 1", "head 2", "head 3", 1)
        self.head = MLP(
            *(weights.linear(f"regr_or_cls_nn.{2 * n}", widths[n], widths[n + 1]) for n in range(4))
        )
        orders = self.sizes["spherical"] // self.sizes["radial"]
        self.bessel = SphericalBessel(orders, self.sizes["radial"], weights)

    def energies(self, batch: Batch) -> Tensor:
        cutoff = self.settings["cutoff"]
        edges = batch.edges(batch.within(cutoff, first=self.settings["max_neighbors"]))
        x = edges.lengths / cutoff
        envelope = (polynomial_envelope(x, self.settings["envelope_exponent"] + 1) / x)[:, None]
        rbf = envelope * torch.sin(x[:, None] * self.frequencies)
        triplets = Triplets(edges, envelope[:, None] * self.bessel(x))

        h = self.embedding[batch.numbers]
        of_target, of_source, of_distance = self.embed_edge.matrix.chunk(3)
        atoms = take(linear(h, of_target.T, self.embed_edge.bias), edges.target)
        atoms = atoms + take(h @ of_source, edges.source)
        m = silu(atoms.addmm(silu(self.embed_distance(rbf)), of_distance))
        latent = self.outputs[0](m, rbf, edges)
        for interaction, output in zip(self.interactions, self.outputs[1:], strict=True):
            m = interaction(m, rbf, triplets)
            latent = latent + output(m, rbf, edges)
        return self.head(batch.molecules.sum(latent))[:, 0]

    def peak_floats(self, atoms: int) -> int:
        degree, orders = min(atoms, self.settings["max_neighbors"] + 1), len(self.bessel.zeros)
        per_block = 18 * self.sizes["hidden"] + 3 * orders * self.sizes["narrow"]
        return atoms * degree * (len(self.outputs) * per_block + 10 * orders * degree)
