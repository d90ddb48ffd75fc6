"""The errors of a run's bonds, angles and torsions, grouped by chemical kind."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optbench.conformer import Floats
from optbench.stats.clustered import mean_ends
from optbench.stats.intervals import Interval
from optbench.tasks.assessment import Assessment
from optbench.tasks.internal_coordinates import shown_size
from optbench.tasks.minima.metrics import N_COVERED


@dataclass(frozen=True)
class ErrorGroup:
    """How the terms of one kind differ from the minima's, in Å or degrees."""

    kind: str
    group: str
    n: int
    n_molecules: int
    mean: float | None  # None: a torsion's error has no sign
    mean_interval: Interval | None
    mae: float
    mae_interval: Interval | None
    rms: float


def error_groups(assessments: Sequence[Assessment]) -> list[ErrorGroup]:
    """Return the bonds, the angles and the torsions, each with the largest mean size first."""
    sums: dict[str, dict[str, list[float]]] = defaultdict(dict)  # by kind, then by molecule
    for each in assessments:
        relaxation, molecule = each.outcome.relaxation, each.outcome.conformer.molecule
        if relaxation is not None and N_COVERED.test(each):
            for name, own in relaxation.deviations.items():
                before = sums[name].get(molecule, (0.0,) * len(own))
                sums[name][molecule] = [a + b for a, b in zip(before, own, strict=True)]
    groups = []
    for name, molecules in sums.items():
        kind, _, group = name.partition(" ")
        sizes, signed, plain, squares = np.array(list(molecules.values())).T
        unit, n = shown_size(kind, 1.0), int(sizes.sum())
        bias = _mean(unit * signed, sizes) if kind != "torsion" else (None, None)
        size, rms = _mean(unit * plain, sizes), unit * math.sqrt(squares.sum() / n)
        groups.append(ErrorGroup(kind, group, n, len(sizes), bias[0], bias[1], *size, rms))
    return sorted(groups, key=lambda g: (("bond", "angle", "torsion").index(g.kind), -g.mae))


def _mean(sums: Floats, sizes: Floats) -> tuple[float, Interval | None]:
    mean = float(sums.sum() / sizes.sum())
    if len(sizes) < 2:
        return mean, None
    low, high = mean_ends(sums, sizes)
    return mean, (float(low), float(high))
