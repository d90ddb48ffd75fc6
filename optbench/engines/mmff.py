"""The MMFF94 force field, from RDKit."""

from __future__ import annotations

from typing import Any

import numpy as np
import rdkit
from rdkit.Chem import rdForceFieldHelpers

from optbench.chem.molecule import to_mol
from optbench.conformer import Geometry
from optbench.engines.base import (
    EngineSpec,
    Failure,
    Hardware,
    Result,
    SerialEngine,
    Traits,
    settings_of,
)
from optbench.errors import InputError
from optbench.units import KCAL_PER_MOL

VARIANTS = ("MMFF94", "MMFF94s")
TRAITS = Traits(needs_bonds=True)


class Mmff(SerialEngine):
    """The MMFF94 engine. It keeps the last molecule's force field, for the next step."""

    def __init__(self, variant: str) -> None:
        self._variant = variant
        self._species: object = None
        self._field: Any = None

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        if geometry.species != self._species:
            self._species, self._field = geometry.species, self._parametrize(geometry)
        if isinstance(self._field, Failure):
            return self._field
        flat = geometry.positions.ravel().tolist()
        energy = self._field.CalcEnergy(flat)  # first: CalcGrad uses the distances that it caches
        gradient = np.fromiter(self._field.CalcGrad(flat), np.float64, len(flat)).reshape(-1, 3)
        return Result(energy * KCAL_PER_MOL, gradient * -KCAL_PER_MOL)

    def _parametrize(self, geometry: Geometry) -> Any:
        mol = to_mol(geometry)
        if mol is None:
            cause = geometry.bond_problem or "none were given"
            return Failure(f"MMFF needs bond orders: {cause}")
        if geometry.multiplicity != 1:
            return Failure(f"MMFF has no parameters for multiplicity {geometry.multiplicity}")
        if any(a.GetAtomicNum() == 6 and a.GetNumRadicalElectrons() for a in mol.GetAtoms()):
            return Failure("MMFF has no parameters for a carbene")  # RDKit would use an alkyne's
        properties = rdForceFieldHelpers.MMFFGetMoleculeProperties(mol, self._variant)
        if properties is None:
            return Failure("MMFF has no parameters for this molecule")
        # By default RDKit lets the parts of a salt or a complex pass through each other.
        return rdForceFieldHelpers.MMFFGetMoleculeForceField(
            mol, properties, ignoreInterfragInteractions=False
        )

    def reset(self) -> None:
        self._species = None

    def versions(self) -> dict[str, str]:
        return {"rdkit": rdkit.__version__}


def create(spec: EngineSpec, hardware: Hardware) -> Mmff:
    """Make the engine."""
    variant = settings_of(spec, variant=VARIANTS[0])["variant"]
    if variant not in VARIANTS:
        raise InputError(f"{spec.name}: `variant` must be one of {', '.join(VARIANTS)}.")
    return Mmff(variant)
