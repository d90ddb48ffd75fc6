"""The Universal Force Field, from RDKit, which leaves out its electrostatics."""

from __future__ import annotations

from typing import Any

from rdkit import Chem, rdBase
from rdkit.Chem import rdForceFieldHelpers

from optbench.engines.base import EngineSpec, Hardware, Traits, settings_of
from optbench.engines.force_field import RdkitForceField

TRAITS = Traits(needs_bonds=True)
# A charge that resonance shares, as in a carboxylate, a nitro group or an amidinium.
_SHARED_CHARGES = [
    Chem.MolFromSmarts(smarts) for smarts in ("[#7,O,S]=,:*-,:[#7,O,S;-]", "[#7+]=,:[#6]-,:[#7X3]")
]
_RESONANCE = (
    "UFF treats the atoms that share a charge by resonance unequally, so its energy depends on "
    "which of them has the double bond (by 3 kcal/mol in a phosphate)"
)


class Uff(RdkitForceField):
    """The UFF engine."""

    def _force_field(self, mol: Any) -> Any:
        self._notes = (_RESONANCE,) if any(map(mol.HasSubstructMatch, _SHARED_CHARGES)) else ()
        with rdBase.BlockLogs():
            # RDKit would build a force field without the terms of an atom that has no type.
            if not rdForceFieldHelpers.UFFHasAllMoleculeParams(mol):
                return None
            # By default it drops the pairs that start far apart, or in two parts of a salt.
            return rdForceFieldHelpers.UFFGetMoleculeForceField(
                mol, vdwThresh=1e6, ignoreInterfragInteractions=False
            )


def create(spec: EngineSpec, hardware: Hardware) -> Uff:
    """Make the engine, which has no settings."""
    settings_of(spec)
    return Uff("UFF")
