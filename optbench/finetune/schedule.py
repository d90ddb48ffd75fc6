"""How a budget of labels is spent, and the settings of training. docs/finetuning.md says why."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from optbench.conformer import Floats, Geometry
from optbench.finetune.choosing import Picker, end_and_neighbour

LEARNING_RATE = 5e-5
UPDATES_PER_LABEL = 10
_MOST_ROUNDS = 20
_MOST_FREE_UPDATES = 20_000


class Example(NamedTuple):
    """What the network should predict, in eV and Å and at its own zero of energy."""

    geometry: Geometry
    energy: float | None
    forces: Floats
    weight: float = 1.0  # in the loss
    at_least: bool = False  # `forces` are bounds: each atom's must reach so far in that direction


class Diet(NamedTuple):
    """What the batches of a round are drawn from."""

    newest: Sequence[Example]  # the round's own labels
    labels: Sequence[Example]  # all so far, and the free ones
    replay: Sequence[Example]
    anchors: Sequence[Example]


@dataclass(frozen=True)
class Schedule:
    """All that decides the tuned weights, besides the network and the data."""

    labels: int
    seed: int
    rounds: int
    updates: int  # over all rounds
    learning_rate: float = LEARNING_RATE
    anchor_weight: float = 5.0  # in the loss, where a label has 1
    batch: int = 6  # labels in an update, and as many anchors
    replayed: float = 1 / 3  # rows of the replayed set in it, for each label
    walls: float = 1 / 3  # squeezed bonds in it, for each label
    knee: float = 0.01  # eV/Å and eV: smaller errors count as squares, larger ones as they are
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
        """Return the same for updates. The last round has twice its share."""
        shares = number + (number == self.rounds)
        return self.updates * shares // (self.rounds + 1)
