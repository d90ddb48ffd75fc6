"""PaiNN: Schütt, Unke and Gastegger, ICML 2021, in schnetpack's form and nablaDFT's "OC" form."""

from __future__ import annotations

from abc import abstractmethod
from typing import ClassVar

import torch
from torch import Tensor

from optbench.engines.neural.bases import EvenGaussians, polynomial_envelope
from optbench.engines.neural.filters import SchnetpackNetwork
from optbench.engines.neural.graph import Batch, Edges
from optbench.engines.neural.layers import MLP, Linear
from optbench.engines.neural.network import Network, Settings
from optbench.engines.neural.painn_blocks import Message, PairGeometry, Update
from optbench.engines.neural.weights import Weights


class _PaiNN(Network):
    """Embedding, alternating messages and updates, and a sum of atomic energies."""

    embedding: Tensor  # (max_atomic_number + 1, F)
    blocks: list[tuple[Message, Update]]
    output: MLP

    @abstractmethod
    def expand(self, batch: Batch) -> tuple[Edges, Tensor]:
        """Return the pairs, and their basis (pairs, radial + 1). The last column takes the bias."""

    def predict(self, batch: Batch, forces: bool) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(forces):  # unless it is learning, autograd sees only this far
            batch.positions.requires_grad_(forces)
            edges, basis = self.expand(batch)
            pairs = PairGeometry(edges, basis, batch.learning)
        with torch.inference_mode(not batch.learning):
            s = self.embedding[batch.numbers]
            v, tape = s.new_zeros(len(s), 3, s.shape[1]), []
            for depth, (message, update) in enumerate(self.blocks):
                s, v, message_back = message(s, v, pairs, first=depth == 0)
                s, v, update_back = update(s, v)
                tape += [message_back, update_back]
            atomic, output_back = self.output.trace(s)
            energies = batch.molecules.sum(atomic[:, 0])
            if not forces:
                return energies, None
            ds, dv = output_back(torch.ones_like(atomic)), torch.zeros_like(v)
            for back in reversed(tape):
                ds, dv = back(ds, dv)
        with torch.enable_grad():
            chained = (basis * pairs.basis_gradient).sum() + (
                edges.directions * pairs.direction_gradient
            ).sum()
        return energies, batch.forces_from(chained)

    def peak_floats(self, atoms: int) -> int:
        return atoms * min(atoms, 60) * (2 * len(self.blocks) + 14) * self.embedding.shape[1]


class PaiNN(SchnetpackNetwork, _PaiNN):
    """schnetpack's PaiNN, with a Gaussian or a Bessel basis."""

    name = "PaiNN"
    signature = "representation.filter_net.weight"

    def __init__(self, weights: Weights, settings: Settings) -> None:
        super().__init__(weights, settings)
        body, width = weights / "representation", self.embedding.shape[1]
        layers = body.each("interactions", 1)
        filters = _filters(body.linear("filter_net", "radial", 3 * width * len(layers)), width)
        self.blocks = []
        for index, layer in enumerate(layers):
            mixing = body / "mixing" / index
            phi = _context(layer / "interatomic_context_net", "1", width, width)
            gates = _context(mixing / "intraatomic_context_net", "1", 2 * width, width)
            mix = mixing.linear("mu_channel_mix", width, 2 * width, bias=False)
            message = Message(MLP(*phi), filters[3 * index : 3 * index + 3])
            self.blocks.append((message, Update(mix, MLP(*gates))))

    def expand(self, batch: Batch) -> tuple[Edges, Tensor]:
        pairs = batch.pairs(batch.within(self.basis.cutoff))
        basis, envelope = self.basis(pairs.lengths)
        return pairs, torch.cat([basis * envelope, envelope], dim=1)


class PaiNNOC(_PaiNN):
    """nablaDFT's PaiNN, which stores its paths in another order and has no envelope on the bias."""

    name = "PaiNN-OC"
    signature = "message_layers.0.rbf_proj.weight"
    defaults: ClassVar[Settings] = {"cutoff": 5.0, "max_neighbors": 100, "envelope_exponent": 5}

    def __init__(self, weights: Weights, settings: Settings) -> None:
        self.settings = settings
        table = weights.tensor("atom_emb.embeddings.weight", "elements", "features")
        self.embedding = torch.cat([table[:1], table])  # stored from hydrogen on
        self.max_atomic_number, width = table.shape
        self.basis = EvenGaussians(weights / "radial_basis.rbf")
        self.blocks = []
        for index, layer in enumerate(weights.each("message_layers", 1)):
            mixing = weights / "update_layers" / index
            filters = _reorder(layer.linear("rbf_proj", "radial", 3 * width), 0, 2, 1)
            phi_1, phi_2 = _context(layer / "x_proj", "2", width, width)
            gates_1, gates_2 = _context(mixing / "xvec_proj", "2", 2 * width, width)
            mix = _reorder(mixing.linear("vec_proj", width, 2 * width, bias=False), 1, 0)
            phi = MLP(phi_1, _reorder(phi_2, 0, 2, 1))
            gates = MLP(gates_1, _reorder(gates_2, 0, 2, 1))
            self.blocks.append((Message(phi, _filters(filters, width)), Update(mix, gates)))
        self.output = MLP(
            weights.linear("out_energy.0", width, "hidden"),
            weights.linear("out_energy.2", "hidden", 1),
        )

    def expand(self, batch: Batch) -> tuple[Edges, Tensor]:
        cutoff = self.settings["cutoff"]
        pairs = batch.pairs(batch.within(cutoff, first=self.settings["max_neighbors"]))
        x = pairs.lengths / cutoff
        envelope = polynomial_envelope(x, self.settings["envelope_exponent"])[:, None]
        return pairs, torch.cat([self.basis(x) * envelope, torch.ones_like(envelope)], dim=1)


def _context(weights: Weights, second: str, inputs: int, width: int) -> tuple[Linear, Linear]:
    """Take two layers: inputs -> F -> 3 F."""
    return weights.linear("0", inputs, width), weights.linear(second, width, 3 * width)


def _filters(layer: Linear, width: int) -> list[Tensor]:
    """Split a layer into matrices (radial + 1, F) whose last row is the bias."""
    assert layer.bias is not None
    return [part.contiguous() for part in torch.vstack([layer.matrix, layer.bias]).split(width, 1)]


def _reorder(layer: Linear, *order: int) -> Linear:
    """Rearrange the equal parts of a layer's output."""

    def rearranged(tensor: Tensor) -> Tensor:
        parts = tensor.chunk(len(order), dim=-1)
        return torch.cat([parts[index] for index in order], dim=-1)

    return Linear(rearranged(layer.matrix), None if layer.bias is None else rearranged(layer.bias))
