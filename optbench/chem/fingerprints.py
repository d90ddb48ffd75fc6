"""The torsion fingerprint deviation (Schulz-Gasch et al. 2012), by RDKit with its defaults."""

from __future__ import annotations

import math

from rdkit.Chem import TorsionFingerprints

from optbench.chem.molecule import to_mol
from optbench.conformer import Floats, Geometry


def tfd(reference: Geometry, positions: Floats) -> float | None:
    """Return a number from 0 to 1, or None for a molecule without bond orders or torsions."""
    first, second = to_mol(reference), to_mol(reference.moved_to(positions))
    if first is None:
        return None
    try:
        if not any(TorsionFingerprints.CalculateTorsionLists(first)):
            return None
        found = float(TorsionFingerprints.GetTFDBetweenMolecules(first, second))
    except (IndexError, ValueError, ArithmeticError):  # its weights need a central bond
        return None
    return found if math.isfinite(found) else None
