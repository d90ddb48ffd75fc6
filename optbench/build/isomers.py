"""One stereoisomer for each SMILES, so that all of a molecule's frames are of the same isomer."""

from __future__ import annotations

from collections.abc import MutableMapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from rdkit import Chem, rdBase
from rdkit.Chem import rdForceFieldHelpers

from optbench.chem.bond_orders import from_smiles
from optbench.chem.double_bonds import rigid_double_bonds
from optbench.chem.embedding import embed_one
from optbench.chem.internal import InternalCoordinates
from optbench.chem.molecule import to_mol
from optbench.chem.stereo import handedness_of
from optbench.conformer import Conformer, Floats, Geometry
from optbench.datasets.file_record import SmilesRecord
from optbench.errors import RecordError
from optbench.notices import notice
from optbench.progress import tell
from optbench.units import KCAL_PER_MOL

_SEED = 1  # not the user's, so that --seed never changes the isomer
_BENT = Chem.HybridizationType.SP2, Chem.HybridizationType.SP3


def with_stated_isomers(
    inputs: Sequence[Conformer | SmilesRecord],
    findings: MutableMapping[str, Any],
    failed: MutableMapping[str, str],
) -> list[Conformer]:
    """Return the inputs in 3D. Where a SMILES leaves stereochemistry open, state the isomer."""
    conformers, chosen = [], {}
    for entry in inputs:
        if isinstance(entry, Conformer):
            conformers.append(replace(entry, start=_bent(entry.start)))
            continue
        try:
            start = _bent(embed_one(entry.smiles, _SEED))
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
    kept = [_without_loose_marks(each) for each in conformers]
    if loose := [new.id for new, old in zip(kept, conformers, strict=True) if new is not old]:
        tell(notice("stereo-not-kept", ids=loose))
    return kept


def force_field_minimum(mol: Chem.Mol) -> tuple[float, Floats]:
    """Return the energy and positions after a relaxation by MMFF94s, or else by UFF."""
    mol = Chem.Mol(mol)  # RDKit's MMFF sets the molecule's aromaticity to its own
    with rdBase.BlockLogs():
        if properties := rdForceFieldHelpers.MMFFGetMoleculeProperties(mol, "MMFF94s"):
            field = rdForceFieldHelpers.MMFFGetMoleculeForceField(mol, properties)
        else:
            field = rdForceFieldHelpers.UFFGetMoleculeForceField(mol)
        field.Minimize(maxIts=1000)
    return field.CalcEnergy() * KCAL_PER_MOL, mol.GetConformer().GetPositions()


def _bent(start: Geometry) -> Geometry:
    """Relax a start that is straight where its bonds are not, as ETKDG leaves some amides."""
    apexes, mol = InternalCoordinates(start).lines[:, 1].tolist(), to_mol(start)
    if mol is None or all(mol.GetAtomWithIdx(a).GetHybridization() not in _BENT for a in apexes):
        return start
    # At 180° a force field has no direction in which to bend.
    shaken = start.positions + np.random.default_rng(_SEED).normal(0, 0.05, (len(start), 3))
    mol.GetConformer().SetPositions(shaken)
    return start.moved_to(force_field_minimum(mol)[1])


def _without_loose_marks(conformer: Conformer) -> Conformer:
    """Drop from a SMILES the stereochemistry in which its conformers will differ, as at C=N-H."""

    def marks(smiles: str) -> int:
        with rdBase.BlockLogs():
            mol = Chem.MolFromSmiles(smiles)
        units = Chem.FindPotentialStereo(mol) if mol else ()
        return sum(unit.specified == Chem.StereoSpecified.Specified for unit in units)

    if not conformer.smiles or (isomer := with_stereochemistry(conformer.start)) is None:
        return conformer
    is_loose = marks(stable := _written(isomer)) < marks(conformer.smiles)
    return replace(conformer, smiles=stable) if is_loose else conformer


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
