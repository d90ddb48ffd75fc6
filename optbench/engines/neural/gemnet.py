"""GemNet-OC: Gasteiger et al., TMLR 2022, with nablaDFT's tensor names.

Atoms carry embeddings h (N, atom) and directed edges carry m (E, edge). The second half of the
edges is the first half reversed. `gemnet_geometry` holds the graphs and the bases.
"""

from __future__ import annotations

import math
from typing import ClassVar

import torch
from torch import Tensor
from torch.nn.functional import silu

from optbench.engines.neural.gemnet_geometry import BasisLayers, GemNetGraphs, scale_factor
from optbench.engines.neural.graph import Batch, Edges, take
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.weights import Size, Weights

_GAIN = 1 / 0.6  # gives SiLU's output unit variance


def _matrix(weights: Weights, name: str, inputs: Size, outputs: Size) -> Tensor:
    return weights.linear(f"{name}.linear", inputs, outputs, bias=False).matrix


def _activate(x: Tensor) -> Tensor:
    return silu(x, inplace=True).mul_(_GAIN)


def _merge(*terms: Tensor) -> Tensor:
    """Return the sum of n terms over √n, which keeps the variance. This overwrites the first."""
    for term in terms[1:]:
        terms[0].add_(term)
    return terms[0].mul_(1 / math.sqrt(len(terms)))


def _reverse(m: Tensor) -> Tensor:
    """Give each edge c→a the row of a→c."""
    return m.roll(len(m) // 2, dims=0)


class Dense:
    """A matrix and the scaled SiLU."""

    def __init__(self, weights: Weights, name: str, inputs: Size, outputs: Size) -> None:
        self.matrix = _matrix(weights, name, inputs, outputs)

    def __call__(self, x: Tensor) -> Tensor:
        return _activate(x @ self.matrix)


class ResidualStack:
    """Residual layers, after a dense layer if the width changes."""

    def __init__(self, weights: Weights, name: str, inputs: Size, width: str) -> None:
        layers = weights.each(name)
        self.entry = None
        if weights.sizes.get(str(inputs), inputs) != weights.sizes[width]:
            self.entry = Dense(weights / name, "0", inputs, width)
        self.residuals = [
            [Dense(layer, f"dense_mlp.{n}", width, width) for n in (0, 1)]
            for layer in layers[self.entry is not None :]
        ]

    def __call__(self, x: Tensor) -> Tensor:
        if self.entry:
            x = self.entry(x)
        for first, second in self.residuals:
            x = _merge(second(first(x)), x)
        return x


class EdgeEmbedding:
    """A dense layer on [h_c, h_a, m]. The atoms' parts are multiplied once per atom."""

    def __init__(self, weights: Weights, inputs: str) -> None:
        parts = [weights.sizes[size] for size in ("atom", "atom", inputs)]
        self.source, self.target, self.edge = _matrix(weights, "dense", sum(parts), "edge").split(
            parts
        )

    def __call__(self, h: Tensor, m: Tensor, edges: Edges) -> Tensor:
        atoms = take(h @ self.source, edges.source).add_(take(h @ self.target, edges.target))
        return _activate(atoms.addmm_(m, self.edge))


class AtomUpdate:
    """Sum an atom's edges, weighted by distance: m -> (N, atom)."""

    def __init__(self, weights: Weights) -> None:
        self.rbf = _matrix(weights, "dense_rbf", "rbf", "edge") * scale_factor(weights, "scale_sum")
        self.layers = ResidualStack(weights, "layers", "edge", "atom")

    def __call__(self, m: Tensor, rbf: Tensor, edges: Edges) -> Tensor:
        return self.layers(edges.into.sum((rbf @ self.rbf).mul_(m)))


class BilinearInteraction:
    """The layers around a sum over triplets or quadruplets: down to few channels, and up again."""

    def __init__(self, weights: Weights, inputs: str, outputs: str, *, quad: bool = False) -> None:
        first, basis, kind = ("dense_db", "sbf", "quad") if quad else ("dense_ba", "cbf", "trip")
        self.dense = Dense(weights, first, inputs, inputs)
        self.rbf = _matrix(weights, "mlp_rbf", "rbf", inputs) * scale_factor(weights, "scale_rbf")
        self.narrow = Dense(weights, "down_projection", inputs, f"{kind} in")
        products = weights.sizes[basis] * weights.sizes[f"{kind} in"]
        bilinear = _matrix(weights, f"mlp_{basis}.bilinear", products, f"{kind} out")
        self.bilinear = bilinear * scale_factor(weights, f"scale_{basis}_sum")
        self.widen = Dense(weights, "up_projection_ca", f"{kind} out", outputs)
        self.widen_reverse = None
        if outputs == "edge":
            self.widen_reverse = Dense(weights, "up_projection_ac", f"{kind} out", outputs)

    def down(self, x: Tensor, rbf: Tensor, rows: Tensor | None = None) -> Tensor:
        """Return what each edge sends. If x belongs to atoms, `rows` gives each edge its atom."""
        x = self.dense(x)
        return self.narrow((x if rows is None else take(x, rows)).mul_(rbf @ self.rbf))

    def up(self, summed: Tensor) -> Tensor:
        """Return the update. An edge's update is also applied to the reverse edge."""
        x = summed @ self.bilinear
        if self.widen_reverse is None:
            return self.widen(x)
        return _merge(self.widen(x), self.widen_reverse(_reverse(x)))


class AtomToAtom:
    """A continuous-filter convolution over all pairs of atoms."""

    def __init__(self, weights: Weights) -> None:
        self.narrow = Dense(weights, "down_projection", "atom", "pair in")
        products = weights.sizes["rbf"] * weights.sizes["pair in"]
        bilinear = _matrix(weights, "bilinear", products, "pair out")
        self.bilinear = bilinear * scale_factor(weights, "scale_rbf_sum")
        self.widen = Dense(weights, "up_projection", "pair out", "atom")

    def __call__(self, h: Tensor, graphs: GemNetGraphs) -> Tensor:
        sent = graphs.all.into.pad(take(self.narrow(h), graphs.all.source))
        return self.widen((graphs.atom_atom @ sent).flatten(1) @ self.bilinear)


class InteractionBlock:
    """One interaction block: five kinds of message, then the updates of edges and of atoms."""

    def __init__(self, weights: Weights) -> None:
        self.own = Dense(weights, "dense_ca", "edge", "edge")
        self.edge_edge = BilinearInteraction(weights / "trip_interaction", "edge", "edge")
        self.atom_edge = BilinearInteraction(weights / "atom_edge_interaction", "atom", "edge")
        self.edge_atom = BilinearInteraction(weights / "edge_atom_interaction", "edge", "atom")
        self.atom_atom = AtomToAtom(weights / "atom_interaction")
        quad = weights / "quad_interaction"
        self.quad = BilinearInteraction(quad, "edge", "edge", quad=True)
        self.angle = _matrix(quad, "mlp_cbf", "cbf", "quad in") * scale_factor(quad, "scale_cbf")
        self.before_skip = ResidualStack(weights, "layers_before_skip", "edge", "edge")
        self.after_skip = ResidualStack(weights, "layers_after_skip", "edge", "edge")
        self.atom_layers = ResidualStack(weights, "atom_emb_layers", "atom", "atom")
        self.atom_update = AtomUpdate(weights / "atom_update")
        self.concatenate = EdgeEmbedding(weights / "concat_layer", "edge")
        self.after_concatenation = ResidualStack(weights, "residual_m", "edge", "edge")

    def __call__(self, h: Tensor, m: Tensor, graphs: GemNetGraphs) -> tuple[Tensor, Tensor]:
        rbf, main, near = graphs.rbf, graphs.main, graphs.near
        to_edges = _merge(
            self.own(m),
            self.edge_edge.up(graphs.edge_edge(self.edge_edge.down(m, rbf["tint"]))),
            self.quad.up(graphs.quadruplets(self.quad.down(m, rbf["qint"]), self.angle)),
            self.atom_edge.up(graphs.atom_edge(self.atom_edge.down(h, rbf["aeint"], near.source))),
        )
        from_edges = near.into.sum(graphs.edge_atom(self.edge_atom.down(m, rbf["eaint"])))
        h = self.atom_layers(_merge(self.edge_atom.up(from_edges), self.atom_atom(h, graphs), h))
        m = self.after_skip(_merge(self.before_skip(to_edges), m))
        h = _merge(self.atom_update(m, rbf["h"], main), h)
        return h, _merge(self.after_concatenation(self.concatenate(h, m, main)), m)


class OutputBlock:
    """One block's features for the energy (N, atom) and for the forces (E, edge)."""

    def __init__(self, weights: Weights) -> None:
        self.gather = AtomUpdate(weights)
        weights.alias("seq_energy_pre", "layers")
        self.energy = ResidualStack(weights, "seq_energy2", "atom", "atom")
        self.forces = ResidualStack(weights, "seq_forces", "edge", "edge")
        rbf = _matrix(weights, "dense_rbf_F", "rbf", "edge")
        self.rbf = rbf * scale_factor(weights, "scale_rbf_F")

    def for_energy(self, h: Tensor, m: Tensor, graphs: GemNetGraphs) -> Tensor:
        x = self.gather(m, graphs.rbf["out"], graphs.main)
        return self.energy(_merge(x, h)) if self.energy.residuals else x

    def for_forces(self, m: Tensor, graphs: GemNetGraphs) -> Tensor:
        return (graphs.rbf["out"] @ self.rbf).mul_(self.forces(m))


class GemNetOC(Network):
    """Embedding, interaction blocks, and direct forces along the edges."""

    name = "GemNet-OC"
    signature = "int_blocks.0.trip_interaction.dense_ba.linear.weight"
    defaults: ClassVar[Settings] = {
        "cutoff": 12.0,
        "cutoff_qint": 12.0,
        "cutoff_aeaint": 12.0,
        "cutoff_aint": 12.0,
        "max_neighbors": 30,
        "max_neighbors_qint": 8,
        "max_neighbors_aeaint": 20,
        "max_neighbors_aint": 1000,
        "envelope_exponent": 5,
        "forces_coupled": True,
    }

    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.settings, self.sizes = settings, weights.sizes
        self.bases = BasisLayers(weights, settings)
        self.embedding = weights.tensor("atom_emb.embeddings.weight", "elements", "atom")
        self.max_atomic_number = len(self.embedding)
        self.edge_embedding = EdgeEmbedding(weights / "edge_emb", "radial")
        self.interactions = [InteractionBlock(block) for block in weights.each("int_blocks", 1)]
        depths = len(self.interactions) + 1
        self.outputs = [OutputBlock(weights / "out_blocks" / depth) for depth in range(depths)]
        self.energy_layers = ResidualStack(
            weights, "out_mlp_E", depths * self.sizes["atom"], "atom"
        )
        self.force_layers = ResidualStack(weights, "out_mlp_F", depths * self.sizes["edge"], "edge")
        self.energy = _matrix(weights, "out_energy", "atom", 1)
        self.force = _matrix(weights, "out_forces", "edge", 1)

    def predict(self, batch: Batch, forces: bool) -> tuple[Tensor, Tensor | None]:
        graphs = GemNetGraphs(batch, self.bases)
        edges = graphs.main
        h = self.embedding[batch.numbers - 1]
        m = self.edge_embedding(h, graphs.distances, edges)
        for_energy, for_forces = [], []
        for depth, output in enumerate(self.outputs):
            if depth:
                h, m = self.interactions[depth - 1](h, m, graphs)
            for_energy.append(output.for_energy(h, m, graphs))
            if forces:
                for_forces.append(output.for_forces(m, graphs))
        atomic = self.energy_layers(torch.cat(for_energy, dim=1)) @ self.energy
        energies = batch.molecules.sum(atomic[:, 0])
        if not forces:
            return energies, None
        edge_forces = self.force_layers(torch.cat(for_forces, dim=1)) @ self.force  # (E, 1)
        if self.settings["forces_coupled"]:
            edge_forces = (edge_forces + _reverse(edge_forces)) / 2
        return energies, edges.into.sum(-edge_forces * edges.directions)

    def peak_floats(self, atoms: int) -> int:
        sizes, neighbours = self.sizes, self.settings["max_neighbors"]
        degree, axes = min(atoms, 2 * neighbours), min(atoms, self.settings["max_neighbors_qint"])
        per_slot = sizes["angular"] * axes * 3 * (degree + sizes["quad in"])
        per_edge = (2 * len(self.outputs) + 10) * sizes["edge"]
        per_edge += 4 * sizes["angular"] ** 2 * sizes["sbf"]
        return atoms * (
            degree * per_slot + min(atoms, neighbours) * per_edge + 4 * atoms * sizes["radial"]
        )
