"""The acquisition step of active learning, which selects the geometries to label with DFT.

Where a relaxation ends, the network's forces vanish, so the true forces there are exactly its
error. GFN2-xTB's forces stand in for them, to rank the ends before any DFT is run.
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

from optbench.chem.bond_orders import LewisStructure
from optbench.chem.connectivity import bonds_changed, gaps_of
from optbench.chem.embedding import embed
from optbench.chem.molecule import to_mol
from optbench.conformer import Conformer, Floats, Geometry
from optbench.engines.base import Engine, Failure

_NOISE = 0.03  # Å in each coordinate: about a bond's vibration at room temperature
_START_NOISE = 0.08
_DUPLICATE_TOLERANCE = 0.02  # Å, in every distance
_COLLAPSED = -0.5  # Å under the sum of two covalent radii; a triple bond has -0.32
_MOST_EXPLORATIONS = 4  # relaxations for each label of a round, if there are so many molecules

#: Given a start, its relaxation's frames (steps, atoms, 3) and a random generator, a picker
#: returns the positions to label, by their role.
Picker = Callable[[Geometry, Floats, np.random.Generator], dict[str, Floats]]


class Exploration(NamedTuple):
    """One relaxation that the network is to run in search of its own errors."""

    molecule: str  # its graph
    conformer: Conformer
    is_repeat: bool  # this start was relaxed before, so another is made from it
    seed: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class LabelCandidate:
    """The geometries of one relaxation that could be labelled."""

    positions: dict[str, Floats]  # by role, the most wanted first
    error_estimate: float  # xTB's largest atomic force at the first, in eV/Å


class SelectedGeometry(NamedTuple):
    """A geometry that was selected for labelling. It is stored as a list, in this order."""

    conformer: str  # the id of the start that led to it
    role: str
    positions: Floats


def plan_explorations(
    molecules: Mapping[str, Sequence[Conformer]], labels: int, seed: int, number: int
) -> list[Exploration]:
    """Return the relaxations for round `number`, which has at most `labels` labels.

    The molecules take turns, in an order that the seed decides.
    """
    order = np.random.default_rng(seed).permutation(sorted(molecules)).tolist()
    count, explorations = max(labels, min(len(order), _MOST_EXPLORATIONS * labels)), []
    for turn in range(number * count, (number + 1) * count):
        lap, place = divmod(turn, len(order))
        starts = molecules[order[place]]
        is_repeat = lap >= len(starts)
        explorations.append(
            Exploration(order[place], starts[lap % len(starts)], is_repeat, (seed, turn))
        )
    return explorations


def start_of(exploration: Exploration, random: np.random.Generator) -> Geometry:
    """Return the set's own start or, on a repeat, a new conformer or else a noisy copy."""
    start = exploration.conformer.start
    if not exploration.is_repeat:
        return start
    mol = to_mol(start)
    if mol is not None and len(Chem.GetMolFrags(mol)) == 1:
        Chem.AssignStereochemistryFrom3D(mol)
        for other in embed(LewisStructure(mol), int(random.integers(2**30))):
            return start.moved_to(other.positions)
    return start.moved_to(with_noise(start.positions, _START_NOISE, random))


def with_noise(positions: Floats, size: float, random: np.random.Generator) -> Floats:
    """Return positions (atoms, 3) plus Gaussian noise with a standard deviation of `size` Å."""
    return positions + random.normal(0, size, positions.shape)


def end_and_neighbour(
    start: Geometry, frames: Floats, random: np.random.Generator
) -> dict[str, Floats]:
    """Return the last frame that is still this molecule, and an earlier frame with noise.

    The second tells the curvature, without which a corrected force gives no stable minimum.
    """

    def intact(frame: Floats) -> bool:
        return not bonds_changed(start, frame) and gaps_of(start.numbers, frame).min() > _COLLAPSED

    kept = [frames[0], *itertools.takewhile(intact, frames[1:])]
    step = int(len(kept) ** random.random()) - 1  # most of the change is in the first steps
    return {"end": kept[-1], "path": with_noise(kept[step], _NOISE, random)}


def estimate_error(geometry: Geometry, surrogate: Engine) -> float:
    """Return the surrogate's largest force on an atom in eV/Å, or 0 if it fails."""
    surrogate.reset()
    (answer,) = surrogate.compute([geometry])
    if isinstance(answer, Failure) or answer.forces is None:
        return 0.0
    return float(np.linalg.norm(answer.forces, axis=1).max())


def choose(
    candidates: Sequence[tuple[Exploration, LabelCandidate]], count: int, label_counts: Counter[str]
) -> list[SelectedGeometry]:
    """Return `count` geometries from the relaxations with the highest priority.

    The priority is (estimated error) / (2 + the molecule's labels so far). It falls with each
    label, as xTB has errors of its own. Where two relaxations end alike, the second end gets noise,
    so that its label tells something new.
    """
    label_counts, waiting = label_counts.copy(), list(candidates)
    selections: list[SelectedGeometry] = []
    shapes: dict[str, list[Floats]] = defaultdict(list)
    while waiting and len(selections) < count:
        priorities = [
            (found.error_estimate + 1e-6) / (2 + label_counts[each.molecule])
            for each, found in waiting
        ]
        exploration, candidate = waiting.pop(int(np.argmax(priorities)))
        for role, positions in candidate.positions.items():
            shape = np.sort(pdist(positions))  # whatever the order of the atoms
            if any(
                np.allclose(shape, other, 0, _DUPLICATE_TOLERANCE)
                for other in shapes[exploration.molecule]
            ):
                positions = with_noise(
                    positions, _NOISE, np.random.default_rng([*exploration.seed, 4])
                )
            shapes[exploration.molecule].append(shape)
            selections.append(SelectedGeometry(exploration.conformer.id, role, positions))
        label_counts[exploration.molecule] += len(candidate.positions)
    return selections[:count]
