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
from optbench.store.compact import packed
from optbench.tasks.assessment import Assessment
from optbench.tasks.minima.metrics import N_COVERED
from optbench.wording import shown_size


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
    molecules: dict[str, int] = {}
    kinds: dict[str, int] = {}
    alike = defaultdict(list)  # by molecule and the names of the rows
    for each in assessments:
        relaxation, molecule = each.outcome.relaxation, each.outcome.conformer.molecule
        if relaxation is not None and N_COVERED.test(each):
            rows = packed(relaxation.deviations)
            alike[molecules.setdefault(molecule, len(molecules)), rows.names].append(rows)
    if not alike:
        return []
    # One row for each kind in each molecule, or several if its conformers list other kinds.
    table = np.concatenate([sum(rows.matrix for rows in own) for own in alike.values()])
    of_kind = np.array([kinds.setdefault(name, len(kinds)) for _, names in alike for name in names])
    of_molecule = np.array([molecule for molecule, names in alike for _ in names])
    groups = []
    for name, number in kinds.items():
        kind, _, group = name.partition(" ")
        chosen = of_kind == number
        places = np.unique(of_molecule[chosen], return_inverse=True)[1]
        columns = [np.bincount(places, sums) for sums in table[chosen].T]
        sizes, signed, plain, squares = np.array(columns, dtype=np.float64)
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
