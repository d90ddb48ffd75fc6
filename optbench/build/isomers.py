"""One stereoisomer for each SMILES, so that all of a molecule's frames are of the same isomer."""

from __future__ import annotations

from collections.abc import MutableMapping, Sequence
from dataclasses import replace
from typing import Any

from rdkit import Chem, rdBase

from optbench.chem.bond_orders import from_smiles
from optbench.chem.double_bonds import rigid_double_bonds
from optbench.chem.embedding import embed_one
from optbench.chem.molecule import to_mol
from optbench.chem.stereo import handedness_of
from optbench.conformer import Conformer, Geometry
from optbench.datasets.file_record import SmilesRecord
from optbench.errors import RecordError
from optbench.notices import notice
from optbench.progress import tell

_SEED = 1  # not the user's, so that --seed never changes the isomer


def with_stated_isomers(
    inputs: Sequence[Conformer | SmilesRecord],
    findings: MutableMapping[str, Any],
    failed: MutableMapping[str, str],
) -> list[Conformer]:
    """Return the inputs in 3D. Where a SMILES leaves stereochemistry open, state the isomer."""
    conformers, chosen = [], {}
    for entry in inputs:
        if isinstance(entry, Conformer):
            conformers.append(entry)
            continue
        try:
            start = embed_one(entry.smiles, _SEED)
        except RecordError as error:
            failed[entry.id] = str(error)
            continue
        smiles, isomer = entry.smiles, with_stereochemistry(start)
        assert isomer is not None
        if _written(isomer) != _written(_stable_only(from_smiles(smiles).mol, start)):
            smiles = chosen[entry.id] = _written(isomer)
        start = replace(start, multiplicity=entry.multiplicity or start.multiplicity)
        conformers.append(Conformer(entry.id, entry.molecule, start, smiles, keys=entry.keys))
    if chosen:
        findings["isomers_chosen"] = chosen
        tell(notice("isomer-chosen", isomers=[f"{id} as {each}" for id, each in chosen.items()]))
    return conformers


def with_stereochemistry(geometry: Geometry) -> Chem.Mol | None:
    """Return the molecule with the stereochemistry of its positions, if it has bond orders."""
    if (mol := to_mol(geometry)) is None:
        return None
    with rdBase.BlockLogs():
        Chem.AssignStereochemistryFrom3D(mol)
    return _stable_only(mol, geometry)


def fixed_bonds(geometry: Geometry) -> set[frozenset[int]]:
    """Return the double bonds whose E and Z forms are isomers, and not conformers."""
    if (units := handedness_of(geometry)) is None:
        return rigid_double_bonds(geometry)
    return {frozenset(chain[1:3]) for chain in units.double_bonds}


def _stable_only(mol: Chem.Mol, geometry: Geometry) -> Chem.Mol:
    """Return a copy without the marks in which conformers differ, as at a phosphate."""
    mol, fixed, units = Chem.Mol(mol), fixed_bonds(geometry), handedness_of(geometry)
    Chem.AssignStereochemistry(mol, cleanIt=True, force=True)
    for atom in mol.GetAtoms():
        if units and all(centre[0] != atom.GetIdx() for centre in units.centres):
            atom.SetChiralTag(Chem.ChiralType.CHI_UNSPECIFIED)
    for bond in mol.GetBonds():
        bond.SetBondDir(Chem.BondDir.NONE)
        if frozenset((bond.GetBeginAtomIdx(), bond.GetEndAtomIdx())) not in fixed:
            bond.SetStereo(Chem.BondStereo.STEREONONE)
    Chem.SetDoubleBondNeighborDirections(mol)
    return mol


def _written(mol: Chem.Mol) -> str:
    with rdBase.BlockLogs():
        return str(Chem.MolToSmiles(Chem.RemoveHs(mol)))
