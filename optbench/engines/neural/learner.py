"""A checkpoint's network with trainable weights, which can be written back to its archive."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from optbench.conformer import Geometry
from optbench.engines.base import EngineSpec
from optbench.engines.neural.architectures import ENERGY_UNITS, complete_settings, recognise
from optbench.engines.neural.checkpoint import read_checkpoint
from optbench.engines.neural.graph import Batch, to_host
from optbench.engines.neural.network import Network
from optbench.engines.neural.weights import Weights

_AUTOGRAD_FACTOR = 12  # numbers that autograd keeps, for each that a prediction holds at once


class Learner:
    """A trainable network whose parameters are the checkpoint's own tensors, in its own shapes.

    A network's constructor transposes, splits and multiplies these out. It runs again under
    autograd whenever they have changed, so training needs no second definition of any network.
    """

    def __init__(
        self, spec: EngineSpec, device: str = "cpu", dtype: torch.dtype = torch.float32
    ) -> None:
        assert spec.file is not None
        self._stored, self._storages = read_checkpoint(spec.file)
        self._architecture, self._prefix = recognise(self._stored, spec.file)
        self._settings = complete_settings(self._architecture, spec)
        self.device, self._dtype = device, dtype
        weights = Weights(self._stored, self._prefix, "cpu", dtype)
        network = self._architecture(weights, self._settings)  # takes the tensors that it learns
        self._peak_floats = network.peak_floats
        self._aliases = weights.learned
        leaves: dict[object, Tensor] = {}  # layers that share their weights go on doing so
        #: The tensors that training may change, by name.
        self.weights: dict[str, Tensor] = {}
        for name in weights.learned:
            tensor = self._stored[name]
            place = tensor.data_ptr(), tensor.shape, tensor.stride()
            if place not in leaves:
                leaves[place] = tensor.to(device, dtype, copy=True).requires_grad_()
            self.weights[name] = leaves[place]
        self.parameters = list(leaves.values())
        self._kept: dict[object, Tensor] = dict(self.weights.items())
        self._copies = 3 * sum(parameter.numel() for parameter in self.parameters)

    def network(self) -> Network:
        """Return the network as a function of the parameters, valid until they next change."""
        weights = Weights(self._stored, self._prefix, self.device, self._dtype, self._kept)
        return self._architecture(weights, self._settings)

    def predict(
        self, geometries: Sequence[Geometry], network: Network | None = None
    ) -> tuple[Tensor, Tensor]:
        """Return energies (M,) in eV and forces (N, 3) in eV/Å, as functions of the parameters."""
        network = network or self.network()
        batch = Batch(geometries, self.device, self._dtype, learning=True)
        output, forces = network.predict(batch, True)
        assert forces is not None
        output, forces = to_host(output, forces)
        unit = ENERGY_UNITS[self._settings["energy_unit"]]
        return network.energies_of(output, batch) * unit, forces * unit

    def pass_bytes(self, atoms: int) -> int:
        """Return roughly the memory that learning from one molecule takes."""
        return (_AUTOGRAD_FACTOR * self._peak_floats(atoms) + self._copies) * self._dtype.itemsize

    def storages(self) -> dict[str, bytearray] | None:
        """Return the archive's members with the current weights, or None if any overflows there."""
        for name, weight in self.weights.items():
            for stored in filter(self._stored.__contains__, [name, *self._aliases[name]]):
                if not self._stored[stored].copy_(weight.detach()).isfinite().all():
                    return None
        return self._storages
