"""From a record to a checked geometry, with its charge, spin and bond orders."""

from __future__ import annotations

import numpy as np
from rdkit import Chem

from optbench.chem import bond_orders, ions, lewis
from optbench.chem.bond_orders import NoBondOrders, Structure
from optbench.chem.embedding import check_embeddable
from optbench.chem.shape import Shape
from optbench.conformer import Geometry
from optbench.datasets import state
from optbench.datasets.bond_table import BondTable
from optbench.datasets.entry import Entry, Reading, vectors
from optbench.datasets.labels import length_unit
from optbench.datasets.state import Claim
from optbench.errors import RecordError


def take_smiles(entry: Entry) -> str | None:
    """Return the SMILES that a record states."""
    smiles = entry.take("smiles", "isomeric_smiles", "canonical_smiles")
    return None if smiles is None else str(smiles).strip()


def geometry_of(entry: Entry, reading: Reading, with_bonds: bool) -> tuple[Geometry, str | None]:
    """Return a record's geometry and SMILES. Without bonds, a SMILES gives only charge and spin."""
    shape = _shape(entry, reading)
    smiles, mapped = take_smiles(entry), entry.take("mapped_smiles")
    structure = None
    if mapped is not None and entry.mol is None:
        structure = bond_orders.check_formula(str(mapped), shape.numbers)
        if not np.array_equal(structure.numbers, shape.numbers):
            raise RecordError("its mapped SMILES numbers the atoms in another order than they have")
    named = bond_orders.check_formula(smiles, shape.numbers) if smiles else None
    if overlap := shape.overlap():
        reading.note(
            "overlap", f"In {entry.place}, {overlap}. Calculators are likely to fail on it."
        )
    spin = _stated_spin(entry, reading)
    claims = [Claim("its SMILES", each.charge) for each in (named, structure) if each]
    stated = state.agreed("charges", [state.stated_charge(entry, reading), *claims])
    table = BondTable(entry, shape, reading, spin)
    charge = table.settle(stated, has_smiles=bool(claims))
    structure = structure or table.structure
    multiplicity = state.multiplicity_of(
        entry, reading, shape.numbers, charge, spin, structure or named
    )
    problem = None
    if with_bonds and structure is None and overlap:
        problem = overlap
    elif with_bonds and smiles and (mapped is None or structure is None):
        matched = bond_orders.match(smiles, shape, structure.bonded if structure else None)
        structure = structure or matched
    elif with_bonds and structure is None:
        try:
            structure = _perceived(entry, reading, shape, charge, multiplicity)
        except NoBondOrders as error:
            lack = (
                f"the file's are not valid ({table.fault})" if table.fault else "the file has none"
            )
            problem = f"{lack}, and {error}; give a SMILES or a valid bond table"
    if table.fault and structure and with_bonds:
        source = "taken from the SMILES" if smiles else "perceived from the coordinates"
        headline = f"The bond table is not valid, so the bonds were {source}"
        reading.count(source, headline, entry, table.fault)
    if structure and with_bonds:
        orders = structure.mapped_smiles
        geometry = Geometry(shape.numbers, shape.positions, charge.value, multiplicity, orders)
        return geometry, smiles or structure.smiles_at(shape.positions)
    geometry = Geometry(shape.numbers, shape.positions, charge.value, multiplicity, None, problem)
    return geometry, smiles


def _shape(entry: Entry, reading: Reading) -> Shape:
    numbers = entry.numbers
    assert numbers is not None
    if not 1 <= numbers.min() <= numbers.max() <= 118:
        raise RecordError("it has a dummy atom, or an atomic number that no element has")
    if entry.take("pbc"):
        raise RecordError(
            "it has a periodic cell, and optbench is for isolated molecules; if it is one, make it "
            "whole and set pbc to false"
        )
    scale, known = length_unit(entry, reading.options)
    reading.used.add("length_unit")
    shape = Shape(numbers, scale * vectors(entry.positions, len(numbers), "coordinates"))
    shape.check_symbols()
    degrees = None if entry.mol is None else Chem.GetAdjacencyMatrix(entry.mol).sum(axis=1)
    shape.check_depth(entry.drawn, degrees)
    shape.check_scale(known)
    return shape


def _stated_spin(entry: Entry, reading: Reading) -> Claim | None:
    """Return the multiplicity of the fields, of atoms marked as singlets, or of the flag."""
    claims = [state.stated_multiplicity(entry, reading)]
    if entry.singlets:
        radicals = sum(atom.GetNumRadicalElectrons() for atom in entry.mol.GetAtoms())
        unpaired = max(0, radicals - 2 * entry.singlets)
        if not (unpaired > 1 and claims[0]):  # other radicals may couple either way
            claims.append(Claim("its bond table's RAD", 1 + unpaired))
    return state.or_flag(state.agreed("multiplicities", claims), "multiplicity", entry, reading)


def _perceived(
    entry: Entry, reading: Reading, shape: Shape, charge: Claim, multiplicity: int
) -> Structure:
    if multiplicity != 1:
        raise NoBondOrders("they are not perceived for open shells")
    structure = None
    try:
        structure = lewis.perceive(shape, charge.value)
    finally:
        if charge is state.NEUTRAL and not (structure and ions.oddness(structure) == 0):
            _doubt_neutrality(entry, reading, shape, structure is not None)
    if rival := lewis.doubt(shape, charge.value):
        headline = "The perceived bond orders, which only MMFF uses, are in doubt (give a SMILES)"
        reading.count("doubt", headline, entry, rival)
    return structure


def _doubt_neutrality(entry: Entry, reading: Reading, shape: Shape, has_structure: bool) -> None:
    evident = ions.evident_charge(shape)
    if evident or not has_structure:
        reading.count(
            "doubted charge" if evident else "assumed charge",
            "No charge is stated, and every calculator was given 0 (see --charge)",
            entry,
            f"the shape is that of an ion of charge {evident:+}"
            if evident
            else "no neutral Lewis structure was found",
        )


def molecule_of(entry: Entry, reading: Reading, smiles: str) -> int | None:
    """Check a record that is only a SMILES. Return any multiplicity other than the SMILES's."""
    structure = bond_orders.from_smiles(smiles)
    _, multiplicity = state.state_of(entry, reading, structure.numbers, structure)
    check_embeddable(structure)
    return None if multiplicity == 1 + structure.unpaired else multiplicity
