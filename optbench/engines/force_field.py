"""What the force fields of RDKit share."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
import rdkit

from optbench.chem.molecule import to_mol
from optbench.conformer import Geometry
from optbench.engines.base import Failure, Result, SerialEngine
from optbench.units import KCAL_PER_MOL


class RdkitForceField(SerialEngine):
    """An engine that keeps the last molecule's force field, for the next step."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._species: object = None
        self._field: Any = None
        self._notes: tuple[str, ...] = ()  # on that force field

    @abstractmethod
    def _force_field(self, mol: Any) -> Any:
        """Return RDKit's force field of a closed-shell molecule, or None if it lacks parameters."""

    def compute_one(self, geometry: Geometry, forces: bool) -> Result | Failure:
        if geometry.species != self._species:
            self._species, self._field = geometry.species, self._parametrize(geometry)
        if isinstance(self._field, Failure):
            return self._field
        flat = geometry.positions.ravel().tolist()
        energy = self._field.CalcEnergy(flat)  # first: CalcGrad uses the distances that it caches
        gradient = np.fromiter(self._field.CalcGrad(flat), np.float64, len(flat)).reshape(-1, 3)
        return Result(energy * KCAL_PER_MOL, gradient * -KCAL_PER_MOL, self._notes)

    def _parametrize(self, geometry: Geometry) -> Any:
        mol, lacks = to_mol(geometry), f"{self._name} has no parameters for"
        if mol is None:
            cause = geometry.bond_problem or "none were given"
            return Failure(f"{self._name} needs bond orders: {cause}")
        if geometry.multiplicity != 1:
            return Failure(f"{lacks} multiplicity {geometry.multiplicity}")
        if any(a.GetAtomicNum() == 6 and a.GetNumRadicalElectrons() for a in mol.GetAtoms()):
            return Failure(f"{lacks} a carbene")  # RDKit would use those of another carbon
        self._mol = mol  # RDKit's force field points into it, and does not keep it alive
        return self._force_field(mol) or Failure(f"{lacks} this molecule")

    def reset(self) -> None:
        self._species = None

    def versions(self) -> dict[str, str]:
        return {"rdkit": rdkit.__version__}
