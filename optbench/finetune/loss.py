"""How far a network's predictions are from examples, as one differentiable number."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import normalize

from optbench.finetune.schedule import Example, Schedule


def loss_of(
    energies: Tensor, forces: Tensor, examples: Sequence[Example], schedule: Schedule
) -> Tensor:
    """Return the weighted sum over examples, given predictions of shape (M,) and (N, 3).

    Errors count by their size, not their square. A false minimum's are a hundred times the others,
    and squared they would be all that is learned.
    """

    def softened(squares: Tensor) -> Tensor:
        return (squares + schedule.knee**2).sqrt() - schedule.knee

    total = energies.new_zeros(())
    parts = forces.split([len(example.forces) for example in examples])
    for example, energy, force in zip(examples, energies, parts, strict=True):
        wanted = torch.from_numpy(np.array(example.forces))
        if example.at_least:
            error = ((wanted - force) * normalize(wanted)).sum(1).relu().sum()
        else:
            error = softened((force - wanted).square().sum(1)).mean()
        if example.energy is not None:
            error = error + schedule.energy_weight * softened((energy - example.energy).square())
        total = total + example.weight * error
    return total
