"""Which geometries are conformers of one molecule, whatever their names and the order of atoms.

They share their bonds, hydrogens included, their charge and spin, and their stereochemistry. Bond
orders play no part, so two resonance forms are one molecule.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import replace

import numpy as np

from optbench.chem.bond_orders import canonical_graph
from optbench.chem.connectivity import connectivity
from optbench.chem.rmsd import best_rmsd
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Floats, Geometry, Ints


def molecule_numbers(geometries: Iterable[Geometry]) -> Iterator[int]:
    """Yield a number for each geometry's molecule, counted from 0 as they first appear."""
    isomers: dict[Hashable, list[tuple[int, Geometry, Ints]]] = defaultdict(list)
    count = 0
    for geometry in geometries:
        key, order = _canonical(geometry)
        ordered = geometry.positions[order]
        for number, first, places in isomers[key]:
            if not stereo_changed(first, ordered[places]):
                yield number
                break
        else:
            isomers[key].append((count, geometry, np.argsort(order)))
            yield count
            count += 1


def rmsd_between(one: Geometry, positions: Floats, other: Geometry, others: Floats) -> float:
    """Return the RMSD between positions of two conformers of a molecule, each in its own order."""
    if one.mapped_smiles is None or one.species != other.species:
        others = others[_canonical(other)[1]][np.argsort(_canonical(one)[1])]
        one = replace(one, mapped_smiles=None)  # the match may swap resonance forms
    return best_rmsd(one, others, positions)[0]


def _canonical(geometry: Geometry) -> tuple[Hashable, Ints]:
    """Return a key that a molecule's stereoisomers share, and its atoms in canonical order."""
    bonded = connectivity(geometry)
    graph, order = canonical_graph(geometry.numbers, bonded)
    key = graph or geometry.numbers.tobytes() + bonded.tobytes()
    return (key, geometry.charge, geometry.multiplicity), np.array(order or range(len(geometry)))
