"""The MMFF94 force field, from RDKit."""

from __future__ import annotations

from typing import Any

from rdkit.Chem import rdForceFieldHelpers

from optbench.engines.base import EngineSpec, Hardware, Traits, settings_of
from optbench.engines.force_field import RdkitForceField
from optbench.errors import InputError

VARIANTS = ("MMFF94", "MMFF94s")
TRAITS = Traits(needs_bonds=True)


class Mmff(RdkitForceField):
    """The MMFF94 engine."""

    def __init__(self, variant: str) -> None:
        super().__init__("MMFF")
        self._variant = variant

    def _force_field(self, mol: Any) -> Any:
        properties = rdForceFieldHelpers.MMFFGetMoleculeProperties(mol, self._variant)
        if properties is None:
            return None
        # By default RDKit lets the parts of a salt or a complex pass through each other.
        return rdForceFieldHelpers.MMFFGetMoleculeForceField(
            mol, properties, ignoreInterfragInteractions=False
        )


def create(spec: EngineSpec, hardware: Hardware) -> Mmff:
    """Make the engine."""
    variant = settings_of(spec, variant=VARIANTS[0])["variant"]
    if variant not in VARIANTS:
        raise InputError(f"{spec.name}: `variant` must be one of {', '.join(VARIANTS)}.")
    return Mmff(variant)
