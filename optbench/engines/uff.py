"""The Universal Force Field, from RDKit, which leaves out its electrostatics."""

from __future__ import annotations

from typing import Any

from rdkit import rdBase
from rdkit.Chem import rdForceFieldHelpers

from optbench.engines.base import EngineSpec, Hardware, Traits, settings_of
from optbench.engines.force_field import RdkitForceField

TRAITS = Traits(needs_bonds=True)


class Uff(RdkitForceField):
    """The UFF engine."""

    def _force_field(self, mol: Any) -> Any:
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
