"""Which geometries are worth a DFT gradient.

Where a relaxation ends, the network's forces vanish, so the true forces there are exactly its
error. GFN2-xTB's stand in for them, to tell the worst ends before any DFT is paid for.
"""

from __future__ import annotations

import itertools
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from rdkit import Chem
from scipy.spatial.distance import pdist

from optbench.chem.bond_orders import Structure
from optbench.chem.connectivity import bonds_changed, gaps_of
from optbench.chem.embedding import embed
from optbench.chem.molecule import to_mol
from optbench.conformer import Conformer, Floats, Geometry
from optbench.engines.base import Engine, Failure

_SHAKE = 0.03  # Å in each coordinate: about a bond's vibration at room temperature
_SHAKEN_START = 0.08
_ALIKE = 0.02  # Å, in every distance
_CRUSHED = -0.5  # Å under the sum of two covalent radii; a triple bond has -0.32
_MOST_VISITS = 4  # relaxations for each label of a round, where the set has that many molecules

#: From a start, the frames of its relaxation and a source of chance, to positions by their role.
Picker = Callable[[Geometry, Floats, np.random.Generator], dict[str, Floats]]


class Visit(NamedTuple):
    """One relaxation of a molecule."""

    molecule: str  # its graph
    conformer: Conformer
    again: bool  # this start was relaxed before, so another is made from it
    seed: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Finding:
    """What a relaxation offers for labelling."""

    positions: dict[str, Floats]  # by role, the most wanted first
    suspicion: float  # xTB's largest force on an atom at the first of them


class Pick(NamedTuple):
    """A geometry to label."""

    conformer: str  # the id of the start that led to it
    role: str
    positions: Floats


def visits_of(
    molecules: Mapping[str, Sequence[Conformer]], labels: int, seed: int, number: int
) -> list[Visit]:
    """Return the relaxations of a round with at most `labels`. The molecules take turns."""
    order = np.random.default_rng(seed).permutation(sorted(molecules)).tolist()
    count, visits = max(labels, min(len(order), _MOST_VISITS * labels)), []
    for turn in range(number * count, (number + 1) * count):
        lap, place = divmod(turn, len(order))
        starts = molecules[order[place]]
        again = lap >= len(starts)
        visits.append(Visit(order[place], starts[lap % len(starts)], again, (seed, turn)))
    return visits


def start_of(visit: Visit, random: np.random.Generator) -> Geometry:
    """Return the set's own start, and later a new conformer or, failing that, the start shaken."""
    start = visit.conformer.start
    if not visit.again:
        return start
    mol = to_mol(start)
    if mol is not None and len(Chem.GetMolFrags(mol)) == 1:
        Chem.AssignStereochemistryFrom3D(mol)
        for other in embed(Structure(mol), int(random.integers(2**30))):
            return start.moved_to(other.positions)
    return start.moved_to(shaken(start.positions, _SHAKEN_START, random))


def shaken(positions: Floats, size: float, random: np.random.Generator) -> Floats:
    """Return positions with Gaussian noise."""
    return positions + random.normal(0, size, positions.shape)


def end_and_neighbour(
    start: Geometry, frames: Floats, random: np.random.Generator
) -> dict[str, Floats]:
    """Return the last frame that is still this molecule, and a shaken frame on the way to it.

    The second tells the curvature, without which a corrected force gives no stable minimum.
    """

    def sound(frame: Floats) -> bool:
        return not bonds_changed(start, frame) and gaps_of(start.numbers, frame).min() > _CRUSHED

    kept = [frames[0], *itertools.takewhile(sound, frames[1:])]
    step = int(len(kept) ** random.random()) - 1  # most of the change is in the first steps
    return {"end": kept[-1], "path": shaken(kept[step], _SHAKE, random)}


def suspicion_of(geometry: Geometry, judge: Engine) -> float:
    """Return the judge's largest force on an atom, or 0 where it has none."""
    judge.reset()
    (answer,) = judge.compute([geometry])
    if isinstance(answer, Failure) or answer.forces is None:
        return 0.0
    return float(np.linalg.norm(answer.forces, axis=1).max())


def choose(findings: Sequence[tuple[Visit, Finding]], count: int, had: Counter[str]) -> list[Pick]:
    """Return the picks of the most suspect relaxations. `had` counts labels by molecule.

    A molecule's claim falls with each label that it has, as xTB has errors of its own. Where
    two relaxations end alike, the second end is shaken, so that its label tells something new.
    """
    had, waiting, picks = had.copy(), list(findings), list[Pick]()
    shapes: dict[str, list[Floats]] = defaultdict(list)
    while waiting and len(picks) < count:
        claims = [(found.suspicion + 1e-6) / (2 + had[each.molecule]) for each, found in waiting]
        visit, finding = waiting.pop(int(np.argmax(claims)))
        for role, positions in finding.positions.items():
            shape = np.sort(pdist(positions))  # whatever the order of the atoms
            if any(np.allclose(shape, other, 0, _ALIKE) for other in shapes[visit.molecule]):
                positions = shaken(positions, _SHAKE, np.random.default_rng([*visit.seed, 4]))
            shapes[visit.molecule].append(shape)
            picks.append(Pick(visit.conformer.id, role, positions))
        had[visit.molecule] += len(finding.positions)
    return picks[:count]
