"""The training loss on energies and forces."""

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
    """Return the weighted sum of the losses, given energies (examples,) and forces (atoms, 3).

    An example's loss is mean_i h(|F_i - F*_i|) + w h(E - E*), where * marks the label, w is the
    energy weight, and h(x) = sqrt(x² + δ²) - δ is the pseudo-Huber (Charbonnier) loss. It is linear
    in large errors: those at a false minimum are a hundred times the others, and squared they would
    be all that is learned.

    A repulsion example has the hinge loss sum_i max(0, (F*_i - F_i) · F*_i / |F*_i|).
    """

    def pseudo_huber(squares: Tensor) -> Tensor:
        return (squares + schedule.knee**2).sqrt() - schedule.knee

    total = energies.new_zeros(())
    parts = forces.split([len(example.forces) for example in examples])
    for example, energy, force in zip(examples, energies, parts, strict=True):
        wanted = torch.from_numpy(np.array(example.forces))
        if example.at_least:
            error = ((wanted - force) * normalize(wanted)).sum(1).relu().sum()
        else:
            error = pseudo_huber((force - wanted).square().sum(1)).mean()
        if example.energy is not None:
            error = error + schedule.energy_weight * pseudo_huber(
                (energy - example.energy).square()
            )
        total = total + example.weight * error
    return total
