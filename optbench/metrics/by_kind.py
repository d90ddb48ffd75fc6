"""A run's bonds, angles and torsions, grouped by chemical kind: their strain, and their errors."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from optbench.conformer import Floats
from optbench.metrics.clustered import mean_ends
from optbench.metrics.intervals import Interval
from optbench.metrics.scores import Verdict
from optbench.records import StrainTerm
from optbench.units import KCAL_PER_MOL

STRAINED = 0.02 * KCAL_PER_MOL  # a term that holds less is within the oracle's noise


def shown_size(kind: str, error: float) -> float:
    """Return an error in Å or in degrees."""
    return error if kind == "bond" else math.degrees(error)


@dataclass(frozen=True)
class StrainGroup:
    """The strained terms of one kind that err the same way. Torsions have no way."""

    kind: str  # bond, angle or torsion
    group: str  # such as "S–H"
    n: int
    n_of_kind: int  # strained or not
    error: float  # the mean, in Å or degrees; of torsions, the mean size
    kcal_each: float
    kcal: float
    worst: str  # the conformer with the most strained one


def strain_groups(verdicts: Sequence[Verdict]) -> list[StrainGroup]:
    """Return the groups, the one with the most energy first.

    Diverged conformers count too. A strain to a minimum with other bonds does not.
    """
    present: Counter[tuple[str, str]] = Counter()
    strained: dict[tuple[str, str, bool], list[tuple[StrainTerm, str]]] = defaultdict(list)
    for verdict in verdicts:
        strain = verdict.outcome.strain
        for term in strain.terms if strain and not strain.bonds_changed else ():
            present[term.kind, term.group] += 1
            if term.energy >= STRAINED:
                way = term.kind != "torsion" and term.error < 0
                strained[term.kind, term.group, way].append((term, verdict.outcome.conformer.id))
    groups = []
    for (kind, name, low), members in strained.items():
        kcal = math.fsum(term.energy for term, _ in members) / KCAL_PER_MOL
        error = shown_size(kind, fmean(abs(term.error) for term, _ in members)) * (-1 if low else 1)
        n, (_, worst) = len(members), max(members, key=lambda pair: pair[0].energy)
        groups.append(StrainGroup(kind, name, n, present[kind, name], error, kcal / n, kcal, worst))
    return sorted(groups, key=lambda group: -group.kcal)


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


def error_groups(verdicts: Sequence[Verdict]) -> list[ErrorGroup]:
    """Return the bonds, the angles and the torsions, each with the largest mean size first."""
    sums: dict[str, dict[str, list[float]]] = defaultdict(dict)  # by kind, then by molecule
    for verdict in verdicts:
        relaxation, molecule = verdict.outcome.relaxation, verdict.outcome.conformer.molecule
        if relaxation is not None and verdict.drift.covered:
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
