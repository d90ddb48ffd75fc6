"""Squeezed bonds to hydrogen, on which a network must push back.

Training data has none, so a network may have false wells there: GOLF-10k's are at 0.6 to 0.65 Å for
C–H, N–H and O–H. L-BFGS overshoots on these stiff bonds, and now and then falls in. No label is
needed to know that the force is repulsive.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from optbench.chem.connectivity import connectivity
from optbench.conformer import Geometry
from optbench.finetune.schedule import Example

_SQUEEZE = 0.5, 0.72  # of the bond's length
_LEAST_PUSH = 15.0  # eV/Å. The true force there is larger, even for the soft S–H bond
_WEIGHT = 0.03  # of what the force lacks, where a label's mean error on an atom has 1
_PARTNERS = (6, 7, 8, 16)


def walls(geometries: Iterable[Geometry], count: int, random: np.random.Generator) -> list[Example]:
    """Return copies with one bond squeezed. Each kind of bond has the same chance."""
    bonds: dict[int, list[tuple[Geometry, int, int]]] = defaultdict(list)
    for geometry in geometries:
        numbers = geometry.numbers
        wanted = np.outer(np.isin(numbers, _PARTNERS), numbers == 1)
        for partner, hydrogen in np.argwhere(connectivity(geometry) & wanted):
            bonds[numbers[partner]].append((geometry, partner, hydrogen))
    made = []
    for element in random.choice(sorted(bonds), count) if bonds else ():
        geometry, partner, hydrogen = bonds[element][random.integers(len(bonds[element]))]
        positions, push = geometry.positions.copy(), np.zeros((len(geometry), 3))
        along = positions[hydrogen] - positions[partner]
        positions[hydrogen] = positions[partner] + random.uniform(*_SQUEEZE) * along
        push[hydrogen] = _LEAST_PUSH * along / np.linalg.norm(along)
        made.append(Example(geometry.moved_to(positions), None, push, _WEIGHT, at_least=True))
    return made
