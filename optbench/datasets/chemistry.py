"""Turning a file's record into a checked geometry, with its charge, spin and bond orders."""

from __future__ import annotations

import numpy as np
from rdkit import Chem

from optbench.chem import bond_orders, ions, lewis
from optbench.chem.bond_orders import LewisStructure, NoBondOrders
from optbench.chem.embedding import check_embeddable
from optbench.chem.shape import Shape
from optbench.conformer import Geometry
from optbench.datasets import state
from optbench.datasets.bond_table import BondTable
from optbench.datasets.file_record import FileRecord, ReadingState, vectors
from optbench.datasets.labels import length_unit
from optbench.datasets.state import Claim
from optbench.errors import RecordError


def take_smiles(record: FileRecord) -> str | None:
    """Return the SMILES that a record states."""
    smiles = record.take("smiles", "isomeric_smiles", "canonical_smiles")
    return None if smiles is None else str(smiles).strip()


def geometry_of(
    record: FileRecord, reading: ReadingState, with_bonds: bool
) -> tuple[Geometry, str | None]:
    """Return a record's geometry and its SMILES, if it states one or one can be derived.

    Bond orders come from a mapped SMILES, the bond table, a plain SMILES or the coordinates, in
    that order. Unless `with_bonds` is set, none are returned.
    """
    shape = _shape(record, reading)
    smiles, mapped = take_smiles(record), record.take("mapped_smiles")
    structure = None
    if mapped is not None and record.mol is None:
        structure = bond_orders.check_formula(str(mapped), shape.numbers)
        if not np.array_equal(structure.numbers, shape.numbers):
            raise RecordError("its mapped SMILES numbers the atoms in another order than they have")
    elif mapped is not None:
        record.unread += ("mapped_smiles",)
    named = bond_orders.check_formula(smiles, shape.numbers) if smiles else None
    if overlap := shape.overlap():
        reading.notice("atoms-overlap", place=record.place, overlap=overlap)
    spin = _stated_spin(record, reading)
    claims = [Claim("its SMILES", each.charge) for each in (named, structure) if each]
    stated = state.agreed("charges", [state.stated_charge(record, reading), *claims])
    table = BondTable(record, shape, reading, spin)
    charge = table.resolve_charge(stated, has_smiles=bool(claims))
    structure = structure or table.structure
    multiplicity = state.multiplicity_of(
        record, reading, shape.numbers, charge, spin, structure or named
    )
    problem = None
    if with_bonds and structure is None and overlap:
        problem = overlap
    elif with_bonds and smiles and (mapped is None or structure is None):
        matched = bond_orders.match(smiles, shape, structure.bonded if structure else None)
        structure = structure or matched
    elif with_bonds and structure is None:
        try:
            structure = _perceived(record, reading, shape, charge, multiplicity)
        except NoBondOrders as error:
            lack = (
                f"the file's are not valid ({table.fault})" if table.fault else "the file has none"
            )
            problem = f"{lack}, and {error}; give a SMILES or a valid bond table"
    if table.fault and structure and with_bonds:
        case = "smiles" if smiles else "perceived"
        reading.count("bonds-replaced", record, case=case, fault=table.fault)
    if structure and with_bonds:
        orders = structure.mapped_smiles
        geometry = Geometry(shape.numbers, shape.positions, charge.value, multiplicity, orders)
        return geometry, smiles or structure.smiles_at(shape.positions)
    geometry = Geometry(shape.numbers, shape.positions, charge.value, multiplicity, None, problem)
    return geometry, smiles


def _shape(record: FileRecord, reading: ReadingState) -> Shape:
    """Return the record's atoms in Å, having refused what is not a molecule in three dimensions."""
    numbers = record.numbers
    assert numbers is not None
    if not 1 <= numbers.min() <= numbers.max() <= 118:
        raise RecordError("it has a dummy atom, or an atomic number that no element has")
    if record.take("pbc"):
        raise RecordError(
            "it has a periodic cell, and optbench is for isolated molecules; if it is one, make it "
            "whole and set pbc to false"
        )
    scale, known = length_unit(record, reading.options)
    reading.used.add("length_unit")
    shape = Shape(numbers, scale * vectors(record.positions, len(numbers), "coordinates"))
    shape.check_symbols()
    degrees = None if record.mol is None else Chem.GetAdjacencyMatrix(record.mol).sum(axis=1)
    if not record.computed:
        shape.check_not_2d(record.marked_2d, degrees)
    shape.check_scale(known)
    return shape


def _stated_spin(record: FileRecord, reading: ReadingState) -> Claim | None:
    """Return the multiplicity of the fields, of atoms marked as singlets, or of the flag."""
    claims = [state.stated_multiplicity(record, reading)]
    if record.singlets:
        radicals = sum(atom.GetNumRadicalElectrons() for atom in record.mol.GetAtoms())
        unpaired = max(0, radicals - 2 * record.singlets)
        if not (unpaired > 1 and claims[0]):  # other radicals may couple either way
            claims.append(Claim("its bond table's RAD", 1 + unpaired))
    return state.or_flag(state.agreed("multiplicities", claims), "multiplicity", record, reading)


def _perceived(
    record: FileRecord, reading: ReadingState, shape: Shape, charge: Claim, multiplicity: int
) -> LewisStructure:
    """Return the Lewis structure that the coordinates imply, and note any doubt about it."""
    if multiplicity != 1:
        raise NoBondOrders("they are not perceived for open shells")
    structure = None
    try:
        structure = lewis.perceive(shape, charge.value)
    finally:
        if charge is state.NEUTRAL and not (structure and ions.charge_penalty(structure) == 0):
            if likeliest := ions.likeliest_charge(shape):
                reading.count("charge-assumed", record, case="ion", charge=likeliest)
            elif structure is None:
                reading.count("charge-assumed", record, case="neutral")
    if rival := lewis.ambiguity(shape, charge.value):
        reading.count("bond-orders-in-doubt", record, rival=rival)
    return structure


def molecule_of(record: FileRecord, reading: ReadingState, smiles: str) -> int | None:
    """Check a record that is only a SMILES. Return any multiplicity other than the SMILES's."""
    structure = bond_orders.from_smiles(smiles)
    _, multiplicity = state.state_of(record, reading, structure.numbers, structure)
    check_embeddable(structure)
    return None if multiplicity == 1 + structure.unpaired else multiplicity
