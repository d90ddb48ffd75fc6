"""Whether a conformer's reference geometry is still the molecule of its start."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from optbench.chem.connectivity import bonds_changed
from optbench.chem.stereo import stereo_changed
from optbench.conformer import Conformer


def with_reference_change(conformer: Conformer) -> Conformer:
    """Return the conformer with `reference_changed` derived from its start and its reference."""
    start, reference = conformer.start, conformer.optimal_positions
    if reference is None or np.allclose(start.positions, reference, rtol=0, atol=1e-3):
        return conformer
    if bonds_changed(start, reference):
        return replace(conformer, reference_changed="bonds")
    if stereo_changed(start, reference):
        return replace(conformer, reference_changed="stereochemistry")
    return conformer
