"""Drawing the training batches of one round."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from optbench.finetune.repulsion import repulsion_examples
from optbench.finetune.schedule import Example, Schedule


class BatchSampler(NamedTuple):
    """The four sources of examples that every batch mixes in fixed proportions."""

    newest: Sequence[Example]  # the labels of this round
    labels: Sequence[Example]  # all labels so far, with those that came with the set
    replay: Sequence[Example]
    distillation: Sequence[Example]  # labelled by the original network

    def batches(self, schedule: Schedule, random: np.random.Generator) -> Iterator[list[Example]]:
        """Yield batches without end. Half of a batch's labels are those of this round."""

        def shuffled(examples: Sequence[Example]) -> Iterator[Example]:
            while examples:
                yield from (examples[index] for index in random.permutation(len(examples)))

        size = min(schedule.batch, len(self.labels))
        own = size // 2 if 0 < len(self.newest) < len(self.labels) else 0
        counts = own, size - own, math.ceil(schedule.replayed * size), size
        sources = list(zip(map(shuffled, self), counts, strict=True))
        while True:
            batch = [each for source, count in sources for each in itertools.islice(source, count)]
            compressed = math.ceil(schedule.walls * size)
            yield batch + repulsion_examples((each.geometry for each in batch), compressed, random)
