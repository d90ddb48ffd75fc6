"""Training examples and hyperparameters. docs/methods/finetuning.md explains the method."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from optbench.conformer import Floats, Geometry
from optbench.finetune.selection import Picker, end_and_neighbour

LEARNING_RATE = 5e-5
UPDATES_PER_LABEL = 10
_MOST_ROUNDS = 20
_MOST_FREE_UPDATES = 20_000


class Example(NamedTuple):
    """What the network should predict, in eV and Å and at its own zero of energy."""

    geometry: Geometry
    energy: float | None
    forces: Floats  # (atoms, 3)
    weight: float = 1.0  # in the loss
    at_least: bool = False  # `forces` are lower bounds along their own directions


@dataclass(frozen=True)
class Schedule:
    """The hyperparameters, and how the labels and updates are divided among the rounds.

    The names of the fields reach the stored hash `Request.id`, so they cannot change.
    """

    labels: int
    seed: int
    rounds: int
    updates: int  # over all rounds
    learning_rate: float = LEARNING_RATE
    anchor_weight: float = 5.0  # of a self-distillation example in the loss; a label has 1
    batch: int = 6  # labels in an update, and as many self-distillation examples
    replayed: float = 1 / 3  # rows of the replayed set in it, for each label
    walls: float = 1 / 3  # examples of the short-range repulsion penalty in it, for each label
    knee: float = 0.01  # δ of the pseudo-Huber loss, in eV/Å and eV
    energy_weight: float = 0.02  # 1/Å
    picker: Picker = end_and_neighbour

    @classmethod
    def of(cls, labels: int, free: int, seed: int, chosen: Mapping[str, Any]) -> Schedule:
        """Fill in the fields that are not `chosen`, for so many paid and `free` labels."""
        rounds = chosen.get("rounds", min(round(math.sqrt(labels) / 2), _MOST_ROUNDS))
        usual = UPDATES_PER_LABEL * labels + min(UPDATES_PER_LABEL * free, _MOST_FREE_UPDATES)
        updates = chosen.get("updates", usual)
        rounds = max(1, min(rounds, labels, updates - 1))
        return cls(labels, seed, **{**chosen, "rounds": rounds, "updates": updates})

    def labels_before(self, number: int) -> int:
        """Return the labels that are spent when a round, counted from 0, begins."""
        return -(-self.labels * number // self.rounds)

    def updates_before(self, number: int) -> int:
        """Return the updates made before a round begins. The last round has a double share."""
        shares = number + 1 if number == self.rounds else number
        return self.updates * shares // (self.rounds + 1)
