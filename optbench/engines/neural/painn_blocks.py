"""PaiNN's two blocks, each with its derivative.

Each atom has scalar features s (N, F) and vector features v (N, 3, F). A block returns the new s
and v, and a function that takes the energy's gradient by them (`ds`, `dv`) to its gradient by the
old. Autograd would do the same, but keeps every tensor on the edges and takes half as long again.
Training lets autograd differentiate both directions by the weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from optbench.engines.neural.filters import OnEdges, Pairs
from optbench.engines.neural.graph import Edges
from optbench.engines.neural.layers import Linear, Perceptron

Back = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class Surroundings(Pairs):
    """What messages depend on, and the energy's gradient by it, which the blocks add to."""

    def __init__(self, pairs: Edges, basis: Tensor, learning: bool) -> None:
        super().__init__(pairs, learning)
        self.basis = basis.detach()  # (P, radial + 1)
        directions = pairs.directions.detach()
        self.outward = torch.stack([directions, -directions])[..., None]  # (2, P, 3, 1)
        self.inward = (-self.outward).split(1, dim=2)  # x, y and z of each edge's reverse
        self.by_basis = torch.zeros_like(self.basis)
        self.by_direction = torch.zeros_like(directions)


@dataclass
class Message:
    """Neighbours' features, filtered by distance, along three paths: s → s, s → v and v → v."""

    phi: Perceptron  # F -> 3 F
    filters: Sequence[Tensor]  # (radial + 1, F) for each path

    def __call__(
        self, s: Tensor, v: Tensor, pairs: Surroundings, first: bool
    ) -> tuple[Tensor, Tensor, Back]:
        """In the first block v is zero and s depends on no position, which saves half the work."""
        x, phi_back = self.phi.trace(s)
        to_s, to_v, gate = x[:, None].chunk(3, dim=2)
        w = [(pairs.basis @ matrix)[:, None] for matrix in self.filters[: 2 if first else 3]]
        gated = gate * v

        new_s = s + pairs.sum(pairs.filter(w[0], pairs.at("source", to_s)))[:, 0]
        along = pairs.filter(w[1], pairs.at("source", to_v)).values
        if first:
            vectors = pairs.product(along, pairs.outward, "source", v)
        else:
            vectors = pairs.filter(w[2], pairs.at("source", gated))
            vectors.values.addcmul_(along, pairs.outward)
        new_v = v + pairs.sum(vectors)

        def back(ds: Tensor, dv: Tensor) -> tuple[Tensor, Tensor]:
            # Each edge carries back the gradient for the message that came along its reverse.
            by_features = []

            def path(index: int, returned: OnEdges, sent: OnEdges) -> None:
                pairs.by_basis.addmm_(pairs.by_filter(returned, sent)[:, 0], self.filters[index].T)
                if not first:
                    by_features.append(pairs.sum(pairs.filter(w[index], returned)))

            path(0, pairs.at("source", ds[:, None]), pairs.at("target", to_s))

            returned, sent = pairs.at("source", dv), pairs.at("target", to_v)
            (dx, dy, dz), (ux, uy, uz) = returned.values.split(1, dim=2), pairs.inward
            projected = pairs.product(dx, ux, "source", to_v)
            projected.values.addcmul_(dy, uy).addcmul_(dz, uz)
            path(1, projected, sent)
            # A pair's direction multiplies the message on one edge, and its negative the other's.
            pull, size = returned.values.unbind(), pairs.filter(w[1], sent).values.unbind()
            turn = torch.mul(pull[1], size[1], out=pairs.spare("target", v))
            pairs.by_direction += turn.addcmul_(pull[0], size[0], value=-1).sum(2)
            if first:
                return ds, dv

            path(2, returned, pairs.at("target", gated))
            by_to_s, by_to_v, by_gated = by_features
            by_x = torch.cat([by_to_s[:, 0], by_to_v[:, 0], (by_gated * v).sum(1)], dim=1)
            return ds + phi_back(by_x), dv.addcmul(by_gated, gate)

        return new_s, new_v, back


@dataclass
class Update:
    """Each atom mixes its own scalars and vectors."""

    mix: Linear  # F -> 2 F: V v and U v
    gates: Perceptron  # 2 F -> 3 F: a_ss, a_vv and a_sv

    def __call__(self, s: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Back]:
        vv, uv = self.mix(v).chunk(2, dim=2)
        length, overlap = (vv * vv).sum(1).add_(1e-8).sqrt_(), (uv * vv).sum(1)
        a, gates_back = self.gates.trace(torch.cat([s, length], dim=1))
        a_ss, a_vv, a_sv = a.chunk(3, dim=1)

        def back(ds: Tensor, dv: Tensor) -> tuple[Tensor, Tensor]:
            by_a = torch.cat([ds, (dv * uv).sum(1), ds * overlap], dim=1)
            by_s, by_length = gates_back(by_a).chunk(2, dim=1)
            by_overlap = (ds * a_sv)[:, None]
            by_vv = (vv * (by_length / length)[:, None]).addcmul_(uv, by_overlap)
            by_uv = (dv * a_vv[:, None]).addcmul_(vv, by_overlap)
            return ds + by_s, dv + torch.cat([by_vv, by_uv], dim=2) @ self.mix.transposed

        return (s + a_ss).addcmul_(a_sv, overlap), v.addcmul(a_vv[:, None], uv), back
