"""Geometries as ASE atoms. A plug-in's own interpreter imports this module, so it has no RDKit."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from optbench.conformer import Geometry

if TYPE_CHECKING:
    from ase import Atoms


def to_atoms(geometry: Geometry) -> Atoms:
    """Return ASE atoms that state charge and spin in each way that calculators look for them."""
    from ase import Atoms

    atoms = Atoms(numbers=geometry.numbers, positions=geometry.positions)
    # MACE, UMA and Orb read `charge` and `spin` (the multiplicity); AIMNet2 reads `mult`.
    atoms.info.update(
        charge=geometry.charge, spin=geometry.multiplicity, mult=geometry.multiplicity
    )
    if geometry.mapped_smiles is not None:
        atoms.info["mapped_smiles"] = geometry.mapped_smiles
    # xtb and tblite sum per-atom charges and moments.
    first_atom = np.eye(1, len(geometry))[0]
    if geometry.charge:
        atoms.set_initial_charges(first_atom * geometry.charge)
    if geometry.multiplicity > 1:
        atoms.set_initial_magnetic_moments(first_atom * (geometry.multiplicity - 1))
    return atoms
