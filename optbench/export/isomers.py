"""Renaming a geometry whose bonds or stereochemistry changed during its relaxation."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optbench.chem.bond_orders import LewisStructure, NoBondOrders
from optbench.chem.connectivity import bonds_changed, connectivity, covalent
from optbench.chem.lewis import perceive
from optbench.chem.molecule import to_mol
from optbench.chem.shape import Shape
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer, Floats, Geometry

_NAMES_A_MOLECULE = re.compile("smiles|inchi|selfies|^moses_id$", re.IGNORECASE)


def as_found(conformer: Conformer, positions: Floats) -> Conformer:
    """Return the conformer at other positions, (atoms, 3) in Å.

    If it has become another molecule, the keys that name the start are dropped. Its SMILES and bond
    orders are then its own, or None where they cannot be told.
    """
    start, moved = conformer.start, conformer.start.moved_to(positions)
    if bonds_changed(start, positions):
        structure = _perceived(moved)
        if structure and np.array_equal(
            structure.bonded, connectivity(start) & covalent(start.numbers)
        ):
            structure = None  # no Lewis structure shows what changed
        smiles = structure.smiles_at(positions) if structure else None
    elif stereo_changed(start, positions):
        mol = to_mol(start)
        structure = LewisStructure(mol) if mol else _perceived(start)
        smiles = structure.smiles_at(positions) if structure else None
        if structure and smiles == structure.smiles_at(start.positions):
            smiles = None  # RDKit cannot write this kind, such as an allene's
    else:
        return replace(conformer, start=moved)
    return replace(
        conformer,
        molecule=smiles or f"{conformer.id} changed",
        start=replace(moved, mapped_smiles=structure.mapped_smiles if structure else None),
        smiles=smiles,
        keys={k: value for k, value in conformer.keys.items() if not _NAMES_A_MOLECULE.search(k)},
    )


def with_own_ids(conformers: Sequence[Conformer]) -> list[Conformer]:
    """Give each molecule that has no `moses_id` a new one, so that the others keep theirs."""
    ids = {c.molecule: id for c in conformers if type(id := c.keys.get("moses_id")) is int}
    unused = itertools.count(max(ids.values(), default=0) + 1)
    for conformer in conformers:
        if conformer.molecule not in ids:
            ids[conformer.molecule] = next(unused)
    return [replace(c, keys={"moses_id": ids[c.molecule], **c.keys}) for c in conformers]


def _perceived(geometry: Geometry) -> LewisStructure | None:
    if geometry.multiplicity > 1 or not np.isfinite(geometry.positions).all():
        return None
    shape = Shape(geometry.numbers, geometry.positions)
    try:
        return None if shape.overlap() else perceive(shape, geometry.charge)
    except NoBondOrders:
        return None
