"""From a record to a checked geometry, with its charge, spin and bond orders."""

from __future__ import annotations

from typing import Any

import numpy as np
from rdkit import Chem

from optbench.chem import bond_orders, lewis
from optbench.chem.bond_orders import NoBondOrders, Structure
from optbench.chem.shape import Shape
from optbench.conformer import Geometry, Ints
from optbench.datasets.entry import Entry, Reading, vectors, whole
from optbench.datasets.labels import length_unit
from optbench.errors import RecordError, shown


def take_smiles(entry: Entry) -> str | None:
    """Return the SMILES that a record states."""
    smiles = entry.take("smiles", "isomeric_smiles", "canonical_smiles")
    return None if smiles is None else str(smiles).strip()


def geometry_of(entry: Entry, reading: Reading, with_bonds: bool) -> tuple[Geometry, str | None]:
    """Return a record's geometry and SMILES. Without bonds, a SMILES gives only charge and spin."""
    shape = _shape(entry, reading)
    smiles, mapped = take_smiles(entry), entry.take("mapped_smiles")
    structure = problem = None
    if entry.mol is not None:
        try:
            structure = _from_table(entry.mol, shape)
        except NoBondOrders as error:
            problem = f"the file's are not valid ({error})"
    elif mapped is not None:
        structure = bond_orders.check_formula(str(mapped), shape.numbers)
        if not np.array_equal(structure.numbers, shape.numbers):
            raise RecordError("its mapped SMILES numbers the atoms in another order than they have")
    named = bond_orders.check_formula(smiles, shape.numbers) if smiles else None
    if overlap := shape.overlap():
        reading.note(
            "overlap", f"In {entry.place}, {overlap}. Calculators are likely to fail on it."
        )
    elif not (structure or named):
        shape.check_hydrogens()
    charge = _charge(entry, reading, structure, named)
    chosen = reading.options.multiplicity
    multiplicity = _multiplicity(entry, shape.numbers, charge, structure or named, chosen)
    if with_bonds and structure is None and overlap:
        problem = overlap
    elif with_bonds and smiles and mapped is None:
        matched = bond_orders.match(smiles, shape, structure.bonded if structure else None)
        structure = structure or matched
    elif with_bonds and structure is None and problem is None:
        structure, problem = _perceived(shape, charge, multiplicity)
    if structure and with_bonds:
        orders = structure.mapped_smiles
        geometry = Geometry(shape.numbers, shape.positions, charge, multiplicity, orders)
        return geometry, smiles or structure.smiles_at(shape.positions)
    return Geometry(shape.numbers, shape.positions, charge, multiplicity, None, problem), smiles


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
    shape = Shape(numbers, scale * vectors(entry.positions, len(numbers), "coordinates"))
    degrees = None if entry.mol is None else Chem.GetAdjacencyMatrix(entry.mol).sum(axis=1)
    shape.check_depth(entry.drawn, degrees)
    shape.check_scale(known)
    return shape


def _from_table(mol: Chem.Mol, shape: Shape) -> Structure:
    mol = bond_orders.sanitized(Chem.Mol(mol))
    if missing := mol.GetNumAtoms(onlyExplicit=False) - mol.GetNumAtoms():
        first = next(atom.GetIdx() for atom in mol.GetAtoms() if atom.GetTotalNumHs())
        raise RecordError(
            f"hydrogens are missing: its bonds and charges leave room for {missing} more, at "
            f"{shape.label(first)} for one; add them, with their coordinates"
        )
    return Structure(mol)


def _perceived(shape: Shape, charge: int, multiplicity: int) -> tuple[Structure | None, str | None]:
    try:
        if multiplicity != 1:
            raise NoBondOrders("they are not perceived for open shells")
        return lewis.perceive(shape, charge), None
    except NoBondOrders as error:
        return None, f"the file has none, and {error}; give a SMILES or an SDF file"


def _total(per_atom: Any, what: str) -> int | None:
    """Return the sum of ASE's initial charges or moments, unless they are unset."""
    if not isinstance(per_atom, np.ndarray) or per_atom.dtype.kind != "f" or not per_atom.any():
        return None
    return whole(round(sum(per_atom.ravel().tolist()), 1), f"sum of {what}")


def _charge(
    entry: Entry, reading: Reading, structure: Structure | None, named: Structure | None
) -> int:
    stated = entry.take("total_charge", "charge", "net_charge", "formal_charge", "chrg")
    per_atom = entry.take("initial_charges")
    claims = {
        "the file gives": _total(per_atom, "charges")
        if stated is None
        else whole(stated, "charge"),
        "its bond table": structure and structure.charge,
        "its SMILES": named and named.charge,
    }
    if entry.mol is not None and structure is None and named is None and stated is None:
        claims["its bond table"] = Chem.GetFormalCharge(entry.mol)
    found = {who: charge for who, charge in claims.items() if isinstance(charge, int)}
    if len(set(found.values())) > 1:
        told = ", ".join(f"{who} {charge}" for who, charge in found.items())
        raise RecordError(f"its charges disagree: {told}")
    return next(iter(found.values()), reading.options.charge or 0)


def _multiplicity(
    entry: Entry, numbers: Ints, charge: int, structure: Structure | None, chosen: int | None = None
) -> int:
    stated = entry.take("multiplicity", "spin_multiplicity", "mult")
    spin, unpaired, moments = entry.take("spin"), entry.take("uhf"), entry.take("initial_magmoms")
    electrons = int(numbers.sum()) - charge
    if electrons < 1 or abs(charge) > 100:
        raise RecordError(f"a charge of {shown(charge)} is impossible")
    if stated is not None:
        multiplicity = whole(stated, "multiplicity")
    elif spin is not None:  # the multiplicity, as MACE and UMA have it; 0 can only be a singlet
        multiplicity = whole(spin, "spin") or 1
    elif unpaired is not None:
        multiplicity = 1 + whole(unpaired, "uhf")
    elif (moment := _total(moments, "magnetic moments")) is not None:
        multiplicity = 1 + abs(moment)
    else:
        multiplicity = chosen or 1 + (structure.unpaired if structure else 0)
    if not 1 <= multiplicity <= electrons + 1 or (electrons + multiplicity) % 2 == 0:
        raise RecordError(
            f"with charge {charge} it has {electrons} electrons, which cannot have multiplicity "
            f"{multiplicity}, so it is an ion or a radical, or hydrogens are missing; state "
            "`charge` and `multiplicity` in the record, or give --charge"
        )
    return multiplicity


def structure_of(entry: Entry, smiles: str) -> Structure:
    """Return the molecule of a record that is only a SMILES, if it can be given coordinates."""
    structure = bond_orders.from_smiles(smiles)
    charge = _charge(entry, Reading(), None, structure)
    if _multiplicity(entry, structure.numbers, charge, structure) != 1 + structure.unpaired:
        raise RecordError("its multiplicity is not its SMILES's; write the radicals, as in [O][O]")
    if len(Chem.GetMolFrags(structure.mol)) > 1:
        raise RecordError(
            "its SMILES has several fragments, which ETKDG would put on top of each other; remove "
            "the counter-ion or solvent, or give 3D coordinates"
        )
    return structure
