"""The interface that every network architecture implements."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import torch
from torch import Tensor

from optbench.engines.neural.graph import Batch
from optbench.engines.neural.weights import Weights

Settings = Mapping[str, Any]


class Network(ABC):
    """A trained potential, in Å and in the energy unit of its training labels.

    Shapes in docstrings use M molecules, N atoms and E directed edges.
    """

    name: ClassVar[str]
    #: The end of a tensor's name that no other architecture has.
    signature: ClassVar[str]
    #: Hyper-parameters that the tensors do not reveal, at their published values.
    defaults: ClassVar[Settings] = {}

    #: The largest atomic number that has an embedding.
    max_atomic_number: int
    #: Energy = scale * output + shift + shift_per_atom * atoms.
    scale = 1.0
    shift = 0.0
    shift_per_atom = 0.0

    @abstractmethod
    def __init__(self, weights: Weights, settings: Settings) -> None:
        """Take the tensors, and infer the sizes from them."""

    @abstractmethod
    def predict(self, batch: Batch, forces: bool) -> tuple[Tensor, Tensor | None]:
        """Return outputs (M,) and, at least if they are asked for, forces (N, 3).

        If the batch is for learning, autograd can differentiate both by the weights.
        """

    def energies_of(self, output: Tensor, batch: Batch) -> Tensor:
        """Return the energies (M,) that outputs on the CPU stand for, in float64."""
        atoms = torch.from_numpy(self.shift_per_atom * batch.sizes)
        return self.scale * output.double() + self.shift + atoms

    @abstractmethod
    def peak_floats(self, atoms: int) -> int:
        """Return a bound on the floats held at once while predicting for one molecule."""


class GradientNetwork(Network):
    """A network whose forces are the negative gradient of its output."""

    @abstractmethod
    def energies(self, batch: Batch) -> Tensor:
        """Return the output (M,) as a differentiable function of `batch.positions`."""

    def predict(self, batch: Batch, forces: bool) -> tuple[Tensor, Tensor | None]:
        with torch.set_grad_enabled(forces):
            batch.positions.requires_grad_(forces)
            energies = self.energies(batch)
            predicted = batch.forces_from(energies.sum()) if forces else None
        return energies if batch.learning else energies.detach(), predicted
