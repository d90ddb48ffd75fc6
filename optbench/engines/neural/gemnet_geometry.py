"""GemNet-OC's four graphs, and the distances and angles on them, embedded once for all blocks.

Atoms are named as in the paper: the edge c→a is updated from b→a in a triplet, and from d→b via
b→a in a quadruplet. Neither is ever listed. The edges into each atom are padded to one width K,
which turns each sum over b or d into a batched matrix product.

S is the number of angular functions, and B the size of a basis embedding.
"""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from optbench.engines.neural.bases import EvenGaussians, polynomial_envelope, zonal_harmonics
from optbench.engines.neural.graph import Batch, Edges, take
from optbench.engines.neural.network import Settings
from optbench.engines.neural.weights import Weights


def scale_factor(weights: Weights, name: str) -> float:
    """Take a variance-fixing factor. An unfitted factor is stored as 0, which means 1."""
    return weights.number(f"{name}.scale_factor") or 1.0


def _radial(weights: Weights, cutoff: float, exponent: int) -> Callable[[Edges], Tensor]:
    """Take a basis of enveloped Gaussians: edges -> (E, radial)."""
    basis, scale = EvenGaussians(weights / "rbf"), scale_factor(weights, "scale_rbf")

    def expand(edges: Edges) -> Tensor:
        x = edges.lengths / cutoff
        return basis(x) * (scale * polynomial_envelope(x, exponent))[:, None]

    return expand


def _angular(
    weights: Weights, kind: str, graph: str, cutoff: float, exponent: int
) -> Callable[[Edges], Tensor]:
    """Take the radial weights of a circular or a spherical basis: edges -> (E, B, S or S²)."""
    basis = weights / f"{kind}_basis_{graph}"
    radial = _radial(basis / "radial_basis", cutoff, exponent)
    count = "angular" if kind == "cbf" else weights.sizes["angular"] ** 2
    stored = weights.tensor(f"mlp_{kind}_{graph}.weight", "radial", count, kind)
    matrix = stored.flatten(1) * scale_factor(basis, f"scale_{kind}")
    # Stored as (S, B), but trained as (B, S): the same numbers, reshaped and not transposed.
    return lambda edges: (radial(edges) @ matrix).unflatten(1, (stored.shape[2], stored.shape[1]))


class Triplets:
    """Every pair of an outer edge c→a and an inner edge b→a, with b ≠ c."""

    def __init__(self, outer: Edges, inner: Edges, radial: Tensor, count: int) -> None:
        self.outer, self.inner = outer, inner
        self.radial = radial  # (outer edges, B, S)
        self.angular = _angles_at_targets(outer, inner, count).flatten(1, 2)  # (N, K S, K')

    def __call__(self, x: Tensor) -> Tensor:
        """Sum over b: (inner edges, C) -> (outer edges, B C)."""
        summed = self.angular @ self.inner.into.pad(x)
        summed = self.outer.into.unpad(summed.unflatten(1, (self.outer.into.width, -1)))
        return (self.radial @ summed).flatten(1)


class Quadruplets:
    """Every chain c→a←b←d of four atoms, where b→a is one of Q axes.

    The basis is a product, Y(angle cab) Y(dihedral cabd), so the sums over d and b come apart.
    """

    def __init__(self, main: Edges, axes: Edges, axial: Tensor, radial: Tensor) -> None:
        self.main, self.axes = main, axes
        self.radial = radial  # (E, B, S²)
        count = axial.shape[2]
        directions, atoms = main.into.pad(main.directions), main.into.pad(main.source, -1)
        ca, db = take(directions, axes.target), take(directions, axes.source)  # (Q, K, 3)
        c, d = take(atoms, axes.target), take(atoms, axes.source)  # (Q, K)
        ba = axes.directions[:, None]

        self.cab = _angles_at_targets(main, axes, count).flatten(0, 1)  # (N K, S, K')
        abd = zonal_harmonics((db * ba).sum(2), count) * (d != axes.target[:, None])[..., None]
        self.abd = abd @ axial.mT  # (Q, K, B)
        near, far = (normalize(torch.linalg.cross(arm, ba), dim=2, eps=1e-9) for arm in (ca, db))
        dihedral = zonal_harmonics(near @ far.mT, count, dim=2, where=c[:, :, None] != d[:, None])
        self.dihedral = dihedral.flatten(1, 2)  # (Q, K S, K)

    def __call__(self, x: Tensor, angle_weights: Tensor) -> Tensor:
        """Weigh by the angle abd, then sum over d and b: (E, C) -> (E, B C)."""
        into, channels = self.main.into, x.shape[1]
        at_d = take(into.pad(x), self.axes.source) * (self.abd @ angle_weights)  # (Q, K, C)
        over_d = self.axes.into.pad(self.dihedral @ at_d)  # (N, K', K S, C)
        over_d = over_d.view(*over_d.shape[:2], into.width, -1).transpose(1, 2).flatten(0, 1)
        over_b = (self.cab @ over_d).view(into.count, into.width, -1, channels)  # (N, K, S², C)
        return (self.radial @ into.unpad(over_b)).flatten(1)


def _angles_at_targets(outer: Edges, inner: Edges, count: int) -> Tensor:
    """Return Y(angle cab) as (N, K, S, K'), and zero where b is c."""
    cosines = outer.into.pad(outer.directions) @ inner.into.pad(inner.directions).mT
    distinct = outer.into.pad(outer.source)[:, :, None] != inner.into.pad(inner.source)[:, None]
    return zonal_harmonics(cosines, count, dim=2, where=distinct)


class BasisLayers:
    """The weights that embed distances and angles."""

    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.settings = settings
        power, cutoff = settings["envelope_exponent"], settings["cutoff"]
        self.main = _radial(weights / "radial_basis", cutoff, power)
        self.near = _radial(weights / "radial_basis_aeaint", settings["cutoff_aeaint"], power)
        self.all = _radial(weights / "radial_basis_aint", settings["cutoff_aint"], power)
        self.edge_edge = _angular(weights, "cbf", "tint", cutoff, power)
        self.atom_edge = _angular(weights, "cbf", "aeint", cutoff, power)
        self.edge_atom = _angular(weights, "cbf", "eaint", settings["cutoff_aeaint"], power)
        self.axial = _angular(weights, "cbf", "qint", settings["cutoff_qint"], power)
        self.spherical = _angular(weights, "sbf", "qint", cutoff, power)
        self.atom_atom = weights.linear("mlp_rbf_aint", "radial", "rbf", bias=False)
        self.shared = {
            use: weights.linear(f"mlp_rbf_{use}.linear", "radial", "rbf", bias=False)
            for use in ("tint", "qint", "eaint", "aeint", "h", "out")
        }
        self.count = weights.sizes["angular"]


class GemNetGraphs:
    """A batch's graphs, with their embedded distances and angles, which all blocks share.

    `main` carries the edge embeddings, `near` the messages between atoms and edges, and `all` those
    between atoms. The fourth graph holds the central edges of the quadruplets.
    """

    def __init__(self, batch: Batch, bases: BasisLayers) -> None:
        settings = bases.settings
        reach = batch.within(settings["cutoff_aint"], first=settings["max_neighbors_aint"])

        def nearest(graph: str) -> Tensor:
            return batch.nearest(
                reach, settings[f"max_neighbors{graph}"], settings[f"cutoff{graph}"]
            )

        # Only the main graph is made symmetric, and by dropping edges from later atoms.
        self.main = main = batch.pairs(nearest("")).both_ways()
        self.near = near = batch.edges(nearest("_aeaint"))
        self.all = batch.edges(reach)
        axes = batch.edges(nearest("_qint"))

        self.distances = bases.main(main)  # (E, radial)
        self.rbf = {  # (edges, rbf) for each use
            use: layer(bases.near(near) if use == "aeint" else self.distances)
            for use, layer in bases.shared.items()
        }
        self.edge_edge = Triplets(main, main, bases.edge_edge(main), bases.count)
        self.atom_edge = Triplets(main, near, bases.atom_edge(main), bases.count)
        self.edge_atom = Triplets(near, main, bases.edge_atom(near), bases.count)
        self.quadruplets = Quadruplets(main, axes, bases.axial(axes), bases.spherical(main))
        self.atom_atom = self.all.into.pad(bases.atom_atom(bases.all(self.all))).mT  # (N, rbf, K)
