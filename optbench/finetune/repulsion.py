"""The short-range repulsion penalty: examples in which a bond to hydrogen is compressed.

Training data has no such bonds, so a network may have false minima there: GOLF-10k's are at 0.6 to
0.65 Å for C–H, N–H and O–H. L-BFGS overshoots on these stiff bonds, and now and then falls in. No
label is needed to know that the force is repulsive.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from optbench.chem.connectivity import connectivity
from optbench.conformer import Geometry
from optbench.finetune.schedule import Example

_COMPRESSION = 0.5, 0.72  # of the bond's length
_LEAST_REPULSION = 15.0  # eV/Å. The true force there is larger, even for the soft S–H bond
_WEIGHT = 0.03  # of the penalty in the loss; a label's mean force error has 1
_PARTNERS = (6, 7, 8, 16)


def repulsion_examples(
    geometries: Iterable[Geometry], count: int, random: np.random.Generator
) -> list[Example]:
    """Return `count` copies with one bond compressed. Each kind of bond is equally likely."""
    bonds: dict[int, list[tuple[Geometry, int, int]]] = defaultdict(list)
    for geometry in geometries:
        numbers = geometry.numbers
        wanted = np.outer(np.isin(numbers, _PARTNERS), numbers == 1)
        for partner, hydrogen in np.argwhere(connectivity(geometry) & wanted):
            bonds[numbers[partner]].append((geometry, partner, hydrogen))
    made = []
    for element in random.choice(sorted(bonds), count) if bonds else ():
        geometry, partner, hydrogen = bonds[element][random.integers(len(bonds[element]))]
        positions, repulsion = geometry.positions.copy(), np.zeros((len(geometry), 3))
        along = positions[hydrogen] - positions[partner]
        positions[hydrogen] = positions[partner] + random.uniform(*_COMPRESSION) * along
        repulsion[hydrogen] = _LEAST_REPULSION * along / np.linalg.norm(along)
        made.append(Example(geometry.moved_to(positions), None, repulsion, _WEIGHT, at_least=True))
    return made
