"""Where a run's strain is: its bonds, angles and torsions, grouped by chemical kind, in words."""

from __future__ import annotations

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from optbench.records import StrainTerm
from optbench.tasks.assessment import Assessment
from optbench.units import KCAL_PER_MOL
from optbench.wording import plural, shown_size

STRAINED = 0.02 * KCAL_PER_MOL  # a term that holds less is within the oracle's noise
_DIRECTIONS = {"bond": ("too short", "too long"), "angle": ("too narrow", "too wide")}


@dataclass(frozen=True)
class StrainGroup:
    """The strained terms of one kind that err in one direction. Torsions have no direction."""

    kind: str  # bond, angle or torsion
    group: str  # such as "S–H"
    n: int
    n_of_kind: int  # strained or not
    error: float  # the mean, in Å or degrees; of torsions, the mean size
    kcal_each: float
    kcal: float
    worst: str  # the conformer with the most strained one


def strain_groups(assessments: Sequence[Assessment]) -> list[StrainGroup]:
    """Return the groups, the one with the most energy first.

    Diverged conformers count too. A strain to a minimum with other bonds does not.
    """
    present: Counter[tuple[str, str]] = Counter()
    strained: dict[tuple[str, str, bool], list[tuple[StrainTerm, str]]] = defaultdict(list)
    for each in assessments:
        strain = each.outcome.strain
        for term in strain.terms if strain and not strain.bonds_changed else ():
            present[term.kind, term.group] += 1
            if term.energy >= STRAINED:
                way = term.kind != "torsion" and term.error < 0
                strained[term.kind, term.group, way].append((term, each.outcome.conformer.id))
    groups = []
    for (kind, name, low), members in strained.items():
        kcal = math.fsum(term.energy for term, _ in members) / KCAL_PER_MOL
        error = shown_size(kind, fmean(abs(term.error) for term, _ in members)) * (-1 if low else 1)
        n, (_, worst) = len(members), max(members, key=lambda pair: pair[0].energy)
        groups.append(StrainGroup(kind, name, n, present[kind, name], error, kcal / n, kcal, worst))
    return sorted(groups, key=lambda group: -group.kcal)


def finding(found: StrainGroup) -> str:
    """Return a group in words: "S–H bonds, 2 of 2, 0.27 Å too short, 38 kcal/mol each"."""
    return (
        f"{plural(found.kind, found.group)}, {found.n:,} of {found.n_of_kind:,}, "
        f"{_error(found.kind, found.error)}, {_kcal(found.kcal_each)} each"
    )


def described(term: StrainTerm) -> str:
    """Return one term in words, with its atoms counted from 1."""
    atoms = "–".join(f"{e}{atom + 1}" for e, atom in zip(term.elements, term.atoms, strict=True))
    error = _error(term.kind, shown_size(term.kind, term.error))
    return f"{atoms} {error}, {_kcal(term.energy / KCAL_PER_MOL)}"


def _error(kind: str, error: float) -> str:
    size = abs(error)
    if kind == "bond":
        return f"{size:.{2 if size >= 0.1 else 3}f} Å {_DIRECTIONS[kind][error > 0]}"
    direction = _DIRECTIONS[kind][error > 0] if kind in _DIRECTIONS else "off"
    return f"{size:.{0 if size >= 10 else 1}f}° {direction}"


def _kcal(energy: float) -> str:
    return f"{energy:,.{0 if energy >= 10 else 1 if energy >= 1 else 2}f} kcal/mol"
