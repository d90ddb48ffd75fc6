"""PaiNN's message and update blocks, each with a hand-written backward pass.

Each atom has scalar features s (N, F) and vector features v (N, 3, F). A block returns the new s
and v, and a function from dE/ds and dE/dv (`ds`, `dv`) after the block to those before it. Likewise
`d_x` is dE/dx. Autograd would do the same, but keeps every tensor on the edges and takes half as
long again. Training lets autograd differentiate both passes by the weights.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from optbench.engines.neural.filters import EdgeFeatures, PairConvolution
from optbench.engines.neural.graph import Edges
from optbench.engines.neural.layers import MLP, Linear

Backward = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]


class PairGeometry(PairConvolution):
    """The pairs' radial basis and directions, and the energy's gradients by them.

    Each message block adds to the gradients in its backward pass.
    """

    def __init__(self, pairs: Edges, basis: Tensor, learning: bool) -> None:
        super().__init__(pairs, learning)
        self.basis = basis.detach()  # (P, radial + 1)
        directions = pairs.directions.detach()
        self.outward = torch.stack([directions, -directions])[..., None]  # (2, P, 3, 1)
        self.inward = (-self.outward).split(1, dim=2)  # x, y and z of each edge's reverse
        self.basis_gradient = torch.zeros_like(self.basis)
        self.direction_gradient = torch.zeros_like(directions)


@dataclass
class Message:
    """The message block. For neighbours j of atom i, with unit vectors u_ij and filters W(r_ij):

    Δs_i = Σ_j φ_s(s_j) ∘ W_s
    Δv_i = Σ_j φ_vs(s_j) ∘ W_vs u_ij + φ_vv(s_j) ∘ W_vv ∘ v_j
    """

    phi: MLP  # F -> 3 F
    filters: Sequence[Tensor]  # (radial + 1, F) for each path

    def __call__(
        self, s: Tensor, v: Tensor, pairs: PairGeometry, first: bool
    ) -> tuple[Tensor, Tensor, Backward]:
        """Return the new s and v, and the backward pass.

        In the `first` block v is zero and s depends on no position, which saves half the work.
        """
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
            d_features = []

            def path(index: int, returned: EdgeFeatures, sent: EdgeFeatures) -> None:
                pairs.basis_gradient.addmm_(
                    pairs.filter_gradient(returned, sent)[:, 0], self.filters[index].T
                )
                if not first:
                    d_features.append(pairs.sum(pairs.filter(w[index], returned)))

            path(0, pairs.at("source", ds[:, None]), pairs.at("target", to_s))

            returned, sent = pairs.at("source", dv), pairs.at("target", to_v)
            (dx, dy, dz), (ux, uy, uz) = returned.values.split(1, dim=2), pairs.inward
            projected = pairs.product(dx, ux, "source", to_v)
            projected.values.addcmul_(dy, uy).addcmul_(dz, uz)
            path(1, projected, sent)
            # A pair's direction multiplies the message on one edge, and its negative the other's.
            d_vector, magnitude = returned.values.unbind(), pairs.filter(w[1], sent).values.unbind()
            d_direction = torch.mul(d_vector[1], magnitude[1], out=pairs.scratch("target", v))
            pairs.direction_gradient += d_direction.addcmul_(
                d_vector[0], magnitude[0], value=-1
            ).sum(2)
            if first:
                return ds, dv

            path(2, returned, pairs.at("target", gated))
            d_to_s, d_to_v, d_gated = d_features
            d_x = torch.cat([d_to_s[:, 0], d_to_v[:, 0], (d_gated * v).sum(1)], dim=1)
            return ds + phi_back(d_x), dv.addcmul(d_gated, gate)

        return new_s, new_v, back


@dataclass
class Update:
    """The update block, in which each atom mixes its own scalars and vectors.

    (a_ss, a_vv, a_sv) = gates(s, |V v|)
    Δs = a_ss + a_sv ⟨U v, V v⟩
    Δv = a_vv U v
    """

    mix: Linear  # F -> 2 F: V v and U v
    gates: MLP  # 2 F -> 3 F: a_ss, a_vv and a_sv

    def __call__(self, s: Tensor, v: Tensor) -> tuple[Tensor, Tensor, Backward]:
        vv, uv = self.mix(v).chunk(2, dim=2)
        length, overlap = (vv * vv).sum(1).add_(1e-8).sqrt_(), (uv * vv).sum(1)
        a, gates_back = self.gates.trace(torch.cat([s, length], dim=1))
        a_ss, a_vv, a_sv = a.chunk(3, dim=1)

        def back(ds: Tensor, dv: Tensor) -> tuple[Tensor, Tensor]:
            d_a = torch.cat([ds, (dv * uv).sum(1), ds * overlap], dim=1)
            d_s_gates, d_length = gates_back(d_a).chunk(2, dim=1)
            d_overlap = (ds * a_sv)[:, None]
            d_vv = (vv * (d_length / length)[:, None]).addcmul_(uv, d_overlap)
            d_uv = (dv * a_vv[:, None]).addcmul_(vv, d_overlap)
            return ds + d_s_gates, dv + torch.cat([d_vv, d_uv], dim=2) @ self.mix.transposed

        return (s + a_ss).addcmul_(a_sv, overlap), v.addcmul(a_vv[:, None], uv), back
